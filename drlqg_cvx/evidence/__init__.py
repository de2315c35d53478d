"""Reasons to believe a result."""
