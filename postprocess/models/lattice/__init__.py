"""The figures and theory of a lattice."""
