"""Measures a block between steps: its totals and extremes, its swings, and samples of some cells.

`meter.py` brings these together for the two steppers.
"""
