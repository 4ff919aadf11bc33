"""What each model's equations say without simulating them."""
