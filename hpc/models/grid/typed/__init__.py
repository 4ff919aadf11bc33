"""The model `reaction-diffusion`, whose equations users type."""
