"""Discretises equations in space: turns them into trees that give the rate of change in one cell.

`species` describes a system, which comes from typed formulas (`equation`) or from the preset
`herd`. `scheme` assembles each species' trees from `stencils` for the interior, `boundaries` for
open edges, and `noise`. `derived` and `discs` describe the auxiliary fields that those trees read.
"""
