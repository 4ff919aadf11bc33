"""A lattice model's ordinary differential equations, and their fixed points."""
