"""Reads the files that people save: text, tables, grids and arrays."""
