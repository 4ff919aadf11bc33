"""A swarm's force laws: reading them, finding their scales, and handing them to the kernels."""
