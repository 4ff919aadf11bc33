"""What a run on a grid did in its second half: its regime, and who survived."""
