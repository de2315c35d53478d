"""A limit on a signal: the ordinary game, with a price on the square of that signal."""
