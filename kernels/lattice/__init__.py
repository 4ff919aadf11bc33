"""Reactions and games between the sites of a ring or a square lattice."""
