"""The CVXPY programs. They never import `fast`, so that their agreement is evidence."""
