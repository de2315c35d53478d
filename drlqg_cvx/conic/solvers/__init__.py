"""Calling a conic solver, and what a program will cost it."""
