"""Repeats a grid case more finely, to say how wrong it is and what would be enough."""
