"""The predator-swarm model."""
