"""From a log to sets."""
