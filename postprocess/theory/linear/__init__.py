"""Linear stability analysis of a uniform equilibrium, in an infinite domain."""
