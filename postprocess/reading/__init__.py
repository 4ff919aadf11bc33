"""Reads runs and sweeps for analysis, on top of the readers in `hpc`."""
