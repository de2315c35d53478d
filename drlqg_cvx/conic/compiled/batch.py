"""The standard forms of many steps, as one."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
import scipy.sparse

from ...utils.linalg import Array
from .cones import ConeProduct
from .standard_form import StandardForm


class Batch:
    """Several standard forms laid end to end, as one sparse form."""

    def __init__(self, forms: Sequence[StandardForm]) -> None:
        self.forms = forms
        sparse = {id(form): scipy.sparse.csr_array(form.A) for form in forms}
        self.A = scipy.sparse.block_diag([sparse[id(form)] for form in forms], format="csr")
        self.b = np.concatenate([form.b for form in forms])
        self.cones = ConeProduct.joined([form.cones for form in forms])
        shapes = [form.A.shape for form in forms]
        self.row_starts, self.column_starts = np.cumsum([(0, 0), *shapes], axis=0).T
        self.origin = np.array([form.origin for form in forms])
        bases = {id(form): scipy.sparse.csr_array(form.basis) for form in forms}
        self.basis = scipy.sparse.block_diag([bases[id(form)] for form in forms], format="csr")
        self.units = np.array([np.outer(form.unit, form.unit) for form in forms])

    def points(self) -> tuple[cp.Variable, cp.Expression, list[cp.Constraint]]:
        """A variable `x`, its packed `X` for each form, and `b - A x in K`."""
        x = cp.Variable(self.A.shape[1], name="x")
        X = self.origin + cp.reshape(self.basis @ x, self.origin.shape, order="C")
        return x, X, self.cones.constraints(self.b - self.A @ x)

    def by_rows(self, values: Array) -> scipy.sparse.csr_array:
        """The matrix with a column for each form, which holds that form's part of `values`."""
        owner = np.repeat(np.arange(len(self.forms)), np.diff(self.row_starts))
        return scipy.sparse.csr_array((values, (np.arange(len(owner)), owner)))

    def split_primal(self, x: Array) -> list[Array]:
        """Each form's part of `x`."""
        return np.split(x, self.column_starts[1:-1])

    def split_dual(self, y: Array) -> list[Array]:
        """Each form's part of `y`."""
        return np.split(y, self.row_starts[1:-1])
