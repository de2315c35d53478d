"""The `AmbiguitySet` contract, then one file for each built-in set."""
