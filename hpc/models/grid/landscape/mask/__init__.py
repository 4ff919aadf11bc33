"""Lays a mask on the grid: each cell's share of the habitat, each face's opening, and the border.

`laid` does so a tile at a time. In each, `probe` evaluates the mask, `crossings` finds its border
on a lattice of lines, and `pieces` traces the habitat within the cells. `merging` leaves one piece
in each cell, and `small_cells` keeps those from shortening the step. `staircase` finds the smooth
coast that a raster stands for, and `border` and `currents` say what meets the habitat's border.
`rim` gives formulas and maps a value in the cut cells, and `resolution` judges the cells' size.
"""
