"""Reproduces the four papers. Each has a subpackage with its cases, its claims and its figures."""

PAPERS = ("herd", "lattice-game", "swarm", "habitat")
