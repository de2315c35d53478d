"""Studies of a controller: simulation, comparison, tail risk and sweeps."""
