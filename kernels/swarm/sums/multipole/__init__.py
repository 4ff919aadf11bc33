"""The fast multipole method, which sums the repulsion between N prey in a time proportional to N.

One rank needs `tree.py`, `expansions.py` and `passes.py`. Several also need `trunk.py` and
`essential.py`.
"""
