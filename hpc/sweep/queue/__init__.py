"""One queue of runs, served over MPI to groups of ranks, or over pipes to local processes."""
