"""The theory of the preset `herd`."""
