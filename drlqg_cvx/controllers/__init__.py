"""The public `Controller`: how it is read, run and exported, and conformed to a problem."""
