"""Checks of a fixed step: its stability, the floor at zero, and why a run diverged."""
