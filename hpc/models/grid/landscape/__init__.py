"""Lays a case on its grid: its maps, its formulas in x and y, its mask and its edges.

`landscape.py` is the place to start. All that can be refused before the first step is refused here.
"""
