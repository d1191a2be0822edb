"""A field on a graded mesh as a pyadjoint type, with a dual type of its own, as Firedrake's Function has."""

from ranks import comm  # isort: skip

import numpy as np
from petsc4py import PETSc
from pyadjoint import AdjFloat, Block, OverloadedType, get_working_tape


class Entries(OverloadedType):
    """This rank's values, and the sizes of their cells."""

    def __init__(self, values, cells):
        super().__init__()
        self.values, self.cells = np.array(values, dtype=float), cells

    @classmethod
    def _ad_init_object(cls, other):
        return other

    def _ad_init_zero(self, dual=False):
        return (Cofield if dual else Field)(0 * self.values, self.cells)

    def _ad_create_checkpoint(self):
        return type(self)(self.values, self.cells)

    def _ad_restore_at_checkpoint(self, checkpoint):
        return checkpoint

    @staticmethod
    def _ad_to_list(field):
        return field.values.tolist()

    @staticmethod
    def _ad_assign_numpy(field, source, offset):
        field.values[:] = source[offset : offset + field.values.size]
        return field, offset + field.values.size

    def _ad_to_petsc(self, vec=None):
        vec = PETSc.Vec().createMPI((self.values.size, None)) if vec is None else vec
        vec.array[:] = self.values
        return vec

    def _ad_from_petsc(self, vec):
        self.values[:] = vec.array_r


class Cofield(Entries):
    pass


class Field(Entries):
    def _ad_convert_riesz(self, dual, riesz_map=None):
        assert isinstance(dual, Cofield)
        return Field(dual.values / (1.0 if riesz_map == "l2" else self.cells), self.cells)


class Misfit(Block):
    """∫ cosh(m − target). Like a PDE solve, its Hessian needs what the adjoint left behind."""

    def __init__(self, field, target):
        super().__init__()
        self.add_dependency(field)
        self._target = target
        self.add_output((value := AdjFloat(self.recompute_component([field]))).create_block_variable())
        self.value = value
        get_working_tape().add_block(self)

    def recompute_component(self, inputs, *_):
        self._curvature = None
        return AdjFloat(comm.allreduce(inputs[0].cells @ np.cosh(inputs[0].values - self._target)))

    def _slope(self, field):
        return field.cells * np.sinh(field.values - self._target)

    def evaluate_adj_component(self, inputs, adj_inputs, *_):
        (field,) = inputs
        self._curvature = adj_inputs[0] * field.cells * np.cosh(field.values - self._target)
        return Cofield(adj_inputs[0] * self._slope(field), field.cells)

    def evaluate_tlm_component(self, inputs, tlm_inputs, *_):
        assert isinstance(tlm_inputs[0], Field)
        return comm.allreduce(self._slope(inputs[0]) @ tlm_inputs[0].values)

    def evaluate_hessian_component(self, inputs, hessian_inputs, adj_inputs, variable, *_):
        product = self._curvature * variable.tlm_value.values + hessian_inputs[0] * self._slope(inputs[0])
        return Cofield(product, inputs[0].cells)
