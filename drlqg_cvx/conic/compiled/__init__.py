"""From a user's constraints to a standard form, and from that to checked points."""
