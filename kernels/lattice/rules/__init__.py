"""What an attempt does to the sites that it picks: one module for each kind of model."""
