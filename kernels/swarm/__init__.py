"""Particles that flee from predators: the model of Chen and Kolokolnikov (2014)."""
