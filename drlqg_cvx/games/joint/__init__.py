"""One set on the whole noise of a run, which may then be correlated over time and biased."""
