"""The built-in herd model of Venturino and Petrovskii (2013): its keys, starts and outcomes."""
