"""The ways to step a grid through time: a fixed step, and adaptive steps."""
