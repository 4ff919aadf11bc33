"""The one driver: it owns time, output, checkpoints, progress and stopping, for every model."""
