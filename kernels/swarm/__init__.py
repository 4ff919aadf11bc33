"""Particles that attract, repel and align with one another, and flee from predators.

`local_swarm.py` declares the data that all kernels work on, and `forces.py` has the equations of
motion. `sums/` adds up the forces between pairs of prey, and `stepping/` integrates in time.
"""
