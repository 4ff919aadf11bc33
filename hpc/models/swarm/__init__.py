"""Swarms: prey and predators as points in the plane, which move under force laws or Vicsek's rule.

`case.py` and `tables.py` have the keys, and `engine.py` runs them with the kernels of
`kernels/swarm`.
"""
