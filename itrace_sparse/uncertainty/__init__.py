"""Covariances: the inverse of a fit's JᵀJ or of a Hessian, and the Laplace posterior against a prior."""
