"""The public `Controller`: how it is read, run and exported, and fitted to a problem."""
