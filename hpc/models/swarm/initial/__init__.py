"""A swarm's initial state, from a preset or from a file."""
