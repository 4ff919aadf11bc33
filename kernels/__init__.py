"""Numerics on one rank's arrays. Internal: nothing here is a public interface."""
