"""The model `lattice`: states, and reactions or a game, as a user types them."""
