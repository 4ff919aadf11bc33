"""Reproduces published results: runs each paper's cases, and compares them with its claims.

Each paper has a subpackage, and so have the field's classics. Its `__init__.py` lists the
experiments, `cases/` has their case files, `claims.py` yields the comparisons, and `figures.py` the
figures.
"""

PAPERS = ("herd", "lattice-game", "swarm", "habitat")  # what is reproduced by default
SECTIONS = (*PAPERS, "classics")  # of the report
