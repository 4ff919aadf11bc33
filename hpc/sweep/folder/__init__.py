"""The files in a sweep's folder: its plan, its journals of results, and its summary."""
