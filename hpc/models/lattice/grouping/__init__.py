"""The preset `lattice-game`: the game of grouping strategies."""
