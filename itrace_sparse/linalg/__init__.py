"""Vector kernels, sparse products, metrics and preconditioners."""
