"""The figures and theory of the game of grouping strategies."""
