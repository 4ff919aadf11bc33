"""Boundary conditions other than a wall, as sources in the cells along the boundary."""
