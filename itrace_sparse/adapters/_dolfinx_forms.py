"""Checking and assembling DOLFINx's forms and conditions, for an energy and for its constraints."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..arrays import Vector
from ._shared import anywhere, load, together


def check_dependence(name: str, form: Any, u: Any) -> None:
    """The form must depend on u, and only in ways that UFL's derivative sees."""
    views = (c is not u and np.may_share_memory(c.x.array, u.x.array) for c in form.coefficients())
    if anywhere(u.function_space.mesh.comm, any(views)):
        raise ValueError(
            f"{name} has a Function that shares the entries of u, as those from u.sub() and u.split() do. "
            "UFL takes it for a constant. Write the parts of u as ufl.split(u) or u[i]."
        )
    if not any(coefficient is u for coefficient in form.coefficients()):
        raise ValueError(f"{name} does not depend on u. Write it with the Function that is the unknown.")


def as_conditions(bcs: Iterable[Any], space: Any, owner: str) -> list[Any]:
    """One condition or several as a list. `owner` says in a refusal whose space it is."""
    condition = load("dolfinx.fem").DirichletBC
    bcs = [bcs] if isinstance(bcs, condition) else list(bcs)
    if not all(isinstance(bc, condition) and _constrains(bc, space) for bc in bcs):
        raise ValueError(
            f"bcs must be made by dolfinx.fem.dirichletbc, on the space of {owner} or a subspace."
        )
    return bcs


def _constrains(condition: Any, space: Any) -> bool:
    part = condition.function_space  # the C++ object, or in other releases its wrapper
    return space._cpp_object.contains(getattr(part, "_cpp_object", part))


def held_entries(bcs: list[Any], space: Any) -> Any:
    """A mask over the entries that this rank owns."""
    held = np.zeros(space.dofmap.index_map.size_local * space.dofmap.index_map_bs, dtype=bool)
    for indices, owned in (condition.dof_indices() for condition in bcs):
        held[indices[:owned]] = True
    return held


def assemble_scalar(forms: list[Any], comm: Any) -> float:
    with together(comm):
        share = sum(map(load("dolfinx.fem").assemble_scalar, forms))
    return share if comm is None else sum(comm.allgather(share))


def assemble_vector(forms: list[Any], vector: Any, kept: Any, comm: Any) -> Vector:
    """This rank's entries of the sum, and zero outside the mask. `vector` is room to work in."""
    with together(comm):
        vector.array[:] = 0
        for form in forms:
            load("dolfinx.fem").assemble_vector(vector.array, form)
    vector.scatter_reverse(load("dolfinx.la").InsertMode.add)
    return np.where(kept, vector.array[: kept.size], 0.0)


def assemble_matrix(forms: list[Any], matrix: Any, comm: Any) -> None:
    matrix.zeroEntries()
    try:
        with together(comm):
            for form in forms:
                load("dolfinx.fem.petsc").assemble_matrix(matrix, form)
    finally:  # a half-assembled matrix could not be zeroed for another solve
        matrix.assemble()
