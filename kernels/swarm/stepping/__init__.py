"""Integrates a swarm in time. `loop.py` is for equations of motion, `vicsek.py` for that rule."""
