"""Totals, extremes and samples of a block, taken between steps."""
