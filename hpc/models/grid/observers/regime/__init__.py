"""Names what a run on a grid did in its second half: its regime, and which species survived.

`regime.py` is the observer, and the place to start. `docs/reference/regimes.md` gives the rules.
"""
