"""The figures and theory of a habitat."""
