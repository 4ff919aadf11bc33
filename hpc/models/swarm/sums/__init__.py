"""The methods of summing over all pairs of prey, each with its way of sharing them among ranks."""
