"""Particles that attract, repel and align with one another, and flee from predators."""
