"""Turns equations into trees that give the rate of change in one cell."""
