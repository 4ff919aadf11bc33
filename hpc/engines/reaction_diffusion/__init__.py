"""The engine for densities on a grid."""
