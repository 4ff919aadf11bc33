"""Submits a case as a SLURM job that requeues itself until it is done."""
