"""Running solvers side by side on a collection of problems."""
