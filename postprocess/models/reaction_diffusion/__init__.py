"""The figures and theory of a reaction-diffusion system."""
