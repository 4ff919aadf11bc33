"""Chooses a grid that resolves the model, for a case that gives no `domain.spacing`.

`shortfall.py` says by what factor a grid's cells are too wide for a state. It reads that state on a
few `transects`, as a `profile` of each species, and the equations through their `coefficients`
there. `first_grid.py` asks it about the start, and the observer in `observers/checks/resolution.py`
about the solution as it runs. If that finds a finer scale, the run starts over on a finer grid. So
a finished run is always exactly what typing its spacing and order would give.
"""
