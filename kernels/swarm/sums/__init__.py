"""Sums over all pairs of prey, which are most of a swarm's cost.

The repulsion 1 / r of Chen and Kolokolnikov (2014) is summed by `direct.py`, `symmetric.py` or
`multipole/`. Any other law is summed by `general_laws.py`, or with a range by `cell_lists.py`.
"""
