"""Reaction-diffusion systems that users write as formulas."""
