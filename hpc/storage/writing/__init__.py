"""Creates run files and writes into them, from all ranks at once."""
