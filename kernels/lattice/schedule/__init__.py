"""Where and when attempts are made. This depends on the seed, and never on the states."""
