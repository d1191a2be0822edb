"""From the arguments of `covariance` to the curvature at a point."""
