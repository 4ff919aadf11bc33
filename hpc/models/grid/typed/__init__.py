"""The model `reaction-diffusion`, whose species and equations the user types as formulas."""
