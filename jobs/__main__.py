"""`python -m jobs` is the `herdsim` command."""

from jobs.cli import main

main()
