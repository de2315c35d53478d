"""From a problem to a controller, and from a controller to its cost."""
