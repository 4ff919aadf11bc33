"""The engine for reaction-diffusion systems on a grid, and its two models, `herd/` and `typed/`.

A model's case (`case.py`, `keys.py`) lays its formulas on the grid (`landscape/`), and gives the
engine a `System`. `engine.py` then runs that with a controller, observers and the step loop.
"""
