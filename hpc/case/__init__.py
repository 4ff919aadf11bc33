"""Case files: reading them, and checking every key before a run starts."""
