"""Where uniform equilibria change their behaviour as one key of a case varies, or two."""
