"""The case's own domain: which uniform states its edges allow, and what grows on them there."""
