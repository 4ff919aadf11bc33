"""How kernels are compiled and cached, and the vectors, functions and sums that they share."""
