"""Scaling studies: timing a case on several rank counts, and projecting to more."""
