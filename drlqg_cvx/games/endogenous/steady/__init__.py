"""A decision-dependent set on an infinite horizon: constant gains, and a bracket that closes."""
