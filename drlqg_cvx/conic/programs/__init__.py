"""The programs, one in each file, and their scaling."""
