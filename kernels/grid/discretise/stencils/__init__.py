"""Finite-volume stencils for diffusion, drift and taxis. They treat every border as a wall."""
