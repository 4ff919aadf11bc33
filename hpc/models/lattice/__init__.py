"""Reactions and games on a lattice: one engine, for the models `lattice` and `lattice-game`.

The case of either (`typed`, `grouping`) turns its keys into a `System`. The `engine` advances that
through a `timetable`, on a lattice that is `split` over ranks, each of which holds a `block`.
"""
