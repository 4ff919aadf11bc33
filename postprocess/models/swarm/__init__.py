"""The figures and theory of a swarm."""
