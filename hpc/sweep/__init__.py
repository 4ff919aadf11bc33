"""Many runs of one case, with some keys varied."""
