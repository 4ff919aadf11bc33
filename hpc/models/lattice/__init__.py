"""Reactions and games on a lattice: one engine, with typed models and a preset."""
