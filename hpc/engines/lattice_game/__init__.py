"""The engine for lattices of strategies."""
