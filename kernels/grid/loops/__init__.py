"""The loops over a band of rows, which are compiled from the trees of each case."""
