"""Figures of each model's theory. A module's `figure(case, facts)` takes what `analyze` found."""
