"""The methods that step a block through time, and the choice of each step."""
