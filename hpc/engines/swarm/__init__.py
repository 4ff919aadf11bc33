"""The engine for swarms of particles."""
