"""What a formula can do between the points at which it is evaluated: its range and its jumps."""
