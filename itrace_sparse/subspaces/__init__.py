"""The subspaces in which subproblems are solved."""
