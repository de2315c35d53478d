"""Faster variants of the textbook functions. A first reading can skip this folder.

A variant computes the same thing as its plain function, but is less general or less stable. So it
tests its own result, and returns `None` if that is not accurate; the caller then uses the plain
function. `tests/tuned/` compares each variant with its plain function.
"""
