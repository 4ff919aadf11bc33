"""The preset `herd`: Venturino and Petrovskii (2013)."""
