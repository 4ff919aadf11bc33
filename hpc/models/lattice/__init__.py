"""The lattice game of grouping strategies."""
