"""Ranks: how they are started, how they agree, and how they share a grid."""
