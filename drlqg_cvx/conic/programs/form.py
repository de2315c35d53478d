"""What a program's statement leaves open: its coordinates, and how its steps are laid out."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple, Protocol

import cvxpy as cp
import numpy as np

from ...linear.estimation import Estimation
from ...model.problem import Blocks
from ...sets.forms import offers
from ...utils import cones
from ...utils.cvxpy_private.expressions import rename
from ...utils.linalg import Array, block, sym, whiten
from ..compiled.compiled_set import Covariances
from ..compiled.standard_form import constraints_of
from ..product_source import ProductSource
from ..source import Source
from .steps import Matrices, Steps, block_diagonal, stacked, total

Support = tuple[cp.Expression, list[cp.Constraint]]
"""An expression whose least, under the constraints, is `sum max <F_t, Sigma_t>`."""

COVARIANCES = Blocks("X0", "W", "V")
SENSITIVITIES = Blocks("F_x0", "F_w", "F_v")


class Data(NamedTuple):
    """The data of (L) and (U), in some coordinates.

    Attributes:
        stationary: Whether the one step follows itself.
        A: Takes `E_t` into `S_{t+1}`, for each step that has a successor.
        coupling: `[I; -C]`.
        P: The prices of `x_0` and of each `w_t`.
        Theta: The prices of the estimation error.
        entry: Takes each noise into `S` or `V`; `None` is the identity.
    """

    stationary: bool
    A: Matrices
    coupling: Matrices
    P: Blocks[Matrices]
    Theta: Matrices
    entry: Blocks[Matrices | None]

    @classmethod
    def of(cls, estimation: Estimation) -> Data:
        """The data in the problem's own units."""
        (A, C, stationary), P = estimation[:3], estimation.noise_weight
        coupling, carried = block([[np.eye(A.shape[-1])], [-C]]), A if stationary else A[:-1]
        channel = estimation.channel
        G = None if channel.G is None else channel.stacked(len(A), len(P[0]))[: len(carried)]
        prices, entry = Blocks(P[:1], channel.weight(P[1:]), None), Blocks(None, G, None)
        return cls(stationary, carried, coupling, prices, estimation.error_weight, entry)

    @property
    def before(self) -> slice:
        """The steps that have a successor."""
        return slice(0, len(self.A))

    @property
    def after(self) -> slice:
        """Those successors."""
        return slice(len(self.Theta) - len(self.A), None)


class Layout(Protocol):
    """Makes a program's variables and the terms of its sets."""

    def variable(self, name: str, count: int, side: int) -> Matrices:
        """A symmetric matrix for each of `count` steps."""

    def constant(self, name: str, values: Array) -> Matrices:
        """A stack of data."""

    def covariances(self, source: Source, name: str) -> Covariances:
        """A member of the set for each step."""

    def support(self, source: Source, F: Matrices, name: str) -> Support:
        """The set's support function, added up over the steps."""


class Stacked:
    """All steps at once, in the variables that each set has scaled for itself."""

    def variable(self, name: str, count: int, side: int) -> cp.Variable:
        return cp.Variable((count, side, side), symmetric=True, name=name)

    def constant(self, name: str, values: Array) -> Array:
        return values

    def covariances(self, source: Source, name: str) -> Covariances:
        return source.covariances()

    def support(self, source: Source, F: cp.Expression, name: str) -> Support:
        values, constraints = source.support(F)
        return cp.sum(values), constraints


class Stepwise:
    """One named matrix and one constraint for each step, and each set as its author wrote it."""

    def variable(self, name: str, count: int, side: int) -> Steps:
        names = _numbered(name, count)
        return Steps(cp.Variable((side, side), symmetric=True, name=each) for each in names)

    def constant(self, name: str, values: Array, first: int = 0) -> Steps:
        same = (values == values[:1]).all()
        names = [name] * len(values) if same else _numbered(name, len(values), first)
        return Steps.constants(names, values)

    def covariances(self, source: Source, name: str) -> Covariances:
        if isinstance(source, ProductSource):
            members = [self.covariances(x, f"{name}[{k}]") for k, x in enumerate(source.parts)]
            sigma = reduce(block_diagonal, (member.sigma for member in members))
            return _recovering(source, sigma, [c for x in members for c in x.constraints])
        matrices, constraints = [], []
        for t, label in enumerate(_numbered(name, source.count)):
            if t not in source.free:
                matrices.append(cp.Constant(source.centre[t], name=label))
                continue
            sigma = cp.Variable(source.centre[t].shape, symmetric=True, name=label)
            own = constraints_of(source.set.at(t), sigma, source.name)
            _name_after(label, own, sigma)
            matrices.append(sigma)
            constraints += [cp.PSD(sigma), *own]
        return _recovering(source, Steps(matrices), constraints)

    def support(self, source: Source, F: Steps, name: str) -> Support:
        if isinstance(source, ProductSource):
            groups = enumerate(source.groups)
            each = [self.support(part, F[:, i, i], f"{name}[{k}]") for k, (part, i) in groups]
            return total(value for value, _ in each), [c for _, own in each for c in own]
        values, constraints = [], []
        for t, (label, F_t) in enumerate(zip(_numbered(name, source.count), F, strict=True)):
            if t not in source.free:
                values.append(cones.trace_of(cp.Constant(source.centre[t], name=label) @ F_t))
                continue
            if offers(source.set, "support_function"):
                value, own = source.set.at(t).support_function(F_t)
            else:
                value, own = Stacked().support(
                    source.part(np.array([t])), stacked(F[t : t + 1]), name
                )
            _name_after(label, [value, *own], F_t)
            values.append(value)
            constraints += own
        return total(values), constraints


def _recovering(source: Source, sigma: Steps, constraints: list[cp.Constraint]) -> Covariances:
    def recover() -> tuple[Array, bool]:
        # A solver's residue outside the range of a singular set would count as infinitely far.
        H, inverse = whiten(source.typical)
        change = inverse @ (np.array([matrix.value for matrix in sigma]) - source.centre)
        return source.feasible(source.centre + sym(H @ change @ inverse.mT @ H.mT))

    return Covariances(sigma, constraints, recover)


def _numbered(name: str, count: int, first: int = 0) -> list[str]:
    """`W_0, W_1, ...`. What belongs to the initial state has its number already."""
    return (
        [name]
        if "0" in name.partition("[")[0]
        else [f"{name}_{t}" for t in range(first, first + count)]
    )


def _name_after(label: str, parts: Sequence[cp.Expression], given: cp.Expression) -> None:
    """Call a set's own variables `X[W_3]`, so that no two steps print alike."""
    known, taken = {variable.id for variable in given.variables()}, []
    for variable in (variable for part in parts for variable in part.variables()):
        if variable.id not in known:
            known.add(variable.id)
            taken.append(stem := variable.name().removeprefix(f"var{variable.id}") or "aux")
            repeat = taken.count(stem)
            rename(variable, f"{stem}{repeat if repeat > 1 else ''}[{label}]")


class Form(Protocol):
    """The coordinates and the layout of (L) and (U).

    Attributes:
        unit: What the objective is measured in.
        unused: A projector on the directions in which no step has any variance, or `None`.
    """

    layout: Layout
    data: Data
    unit: float
    unused: Array | None

    def error_covariance(self, E: Matrices) -> cp.Expression:
        """(L)'s variable in the problem's units."""

    def dual_matrix(self, Y: Matrices) -> cp.Expression:
        """(U)'s variable in the problem's units."""

    def recover_gain(self, Y: Array) -> Array:
        """The filter gains from the value of (U)'s variable."""
