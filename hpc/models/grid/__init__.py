"""The engine for reaction-diffusion systems on a grid, with its two models."""
