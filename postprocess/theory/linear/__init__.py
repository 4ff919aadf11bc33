"""Linear stability analysis of a uniform equilibrium, on an infinite domain."""
