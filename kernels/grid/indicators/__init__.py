"""Trees that say, cell by cell, whether a step can be trusted: its stability and its events."""
