"""Run files that survive a kill at any moment. docs/run-files.md describes the format."""
