"""Helpers that know nothing of control: matrices, input checks, labels, tables and limits."""
