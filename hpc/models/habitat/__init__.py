"""The model `habitat`: the steady density of prey in a partly protected area. `kernels.habitat` has
its equations."""
