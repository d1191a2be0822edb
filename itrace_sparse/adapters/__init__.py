"""Other packages' objects as problems: `petsc`, `dolfinx`, `pyadjoint` and `jax`.

The names in each module's `__all__` are public. A package is imported only when a problem is made from it.
"""
