"""Sets that do not depend on the state or the input: a convex-concave game, which closes."""
