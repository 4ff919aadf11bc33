"""A model's equations without space, and their equilibria."""
