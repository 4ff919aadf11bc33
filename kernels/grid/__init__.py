"""Explicit finite differences for reaction-diffusion systems in one and two dimensions."""
