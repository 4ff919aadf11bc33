"""What varies over a grid: maps from files, and formulas in x and y."""
