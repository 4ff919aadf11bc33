"""Linear stability within the case's own boundaries, where only certain modes fit."""
