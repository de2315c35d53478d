"""Coordinates in which a thin set is round.

A set may be thin only as it is written: about a nominal that is strongly correlated, or with a
radius that is small beside it. Each cone is mapped onto itself so that a point's slack becomes
the cone's centre, and the variables are measured from that point, in the units of that slack.
These are the coordinates of an interior-point method, and they change no set.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from ...thresholds import DEPENDENT
from ...utils.linalg import EPS, Array
from .cones import Cone, ConeProduct, pack, side_of, unpack, unpacking
from .standard_form import StandardForm

# A Newton step this short beside the slack has found the analytic centre.
CENTRAL = 0.05

# A variable that nothing bounds has no centre, and is held to about this distance.
FAR = 1e6


_NEWTON_STEPS = 80


class Centring:
    """A form in the variables `x = origin + basis z`, with its rows multiplied by `rows`.

    Attributes:
        form: In the present coordinates. Its equalities are solved, and gone.
    """

    def __init__(self, form: StandardForm) -> None:
        self._given = self.form = form
        self._rows, self._basis = np.eye(len(form.b)), np.eye(form.A.shape[1])
        self._origin = np.zeros(form.A.shape[1])

    def move_to(self, z: Array, least: float) -> StandardForm:
        """Measure from a present point, whose slack is taken to be no less than `least`."""
        form, given, free = self.form, self._given, np.eye(len(z))
        if len(equal := form.cones.equalities):
            z = z + np.linalg.pinv(form.A[equal], rcond=DEPENDENT) @ (form.b - form.A @ z)[equal]
            free = scipy.linalg.null_space(form.A[equal], rcond=DEPENDENT)
        slack, kept = form.b - form.A @ z, [c for c in form.cones.cones if c.kind != "zero"]
        maps = [_to_centre(cone, slack[cone.rows], least) for cone in kept]
        self._rows = np.vstack([T @ self._rows[c.rows] for T, c in zip(maps, kept, strict=True)])
        self._origin, basis = self._origin + self._basis @ z, self._basis @ free
        rows = self._rows @ given.A
        _, lengths, directions = np.linalg.svd(rows @ basis, full_matrices=False)
        used = lengths > DEPENDENT * lengths.max(initial=0.0)
        self._basis = basis @ directions[used].T / lengths[used]

        ends = np.cumsum([len(cone.rows) for cone in kept])
        places = np.split(np.arange(len(rows)), ends[:-1])
        cones = [cone._replace(rows=place) for cone, place in zip(kept, places, strict=True)]
        reach = np.abs(self._origin) + np.linalg.norm(self._basis, axis=1)
        terms = np.abs(self._rows) @ (np.abs(given.b) + np.abs(given.A) @ reach)
        sizes = [np.full(len(cone.rows), np.linalg.norm(terms[cone.rows])) for cone in cones]
        A, b = rows @ self._basis, self._rows @ (given.b - given.A @ self._origin)
        origin, basis = given.origin + given.basis @ self._origin, given.basis @ self._basis
        form = replace(given, A=A, b=b, cones=ConeProduct(cones), origin=origin, basis=basis)
        self.form = replace(form, rounding=EPS * np.concatenate(sizes))
        return self.form


def analytic_centre(form: StandardForm) -> Array:
    """The minimiser of the cones' barrier, by damped Newton steps from an interior `x = 0`."""
    x, cones = np.zeros(form.A.shape[1]), form.cones.cones
    for _ in range(_NEWTON_STEPS):
        slack = form.b - form.A @ x
        roots, pulls = zip(*(_barrier(cone, slack[cone.rows]) for cone in cones), strict=True)
        rows = [root @ form.A[cone.rows] for root, cone in zip(roots, cones, strict=True)]
        system = np.vstack([*rows, np.eye(len(x)) / FAR])
        target = np.concatenate([*pulls, x / FAR])
        step = -scipy.linalg.lstsq(system, target, lapack_driver="gelsy")[0]
        length = max(np.linalg.norm(part @ step) for part in rows)
        x = x + step / (1 + 2 * length)
        if length < CENTRAL:
            break
    return x


def _barrier(cone: Cone, s: Array) -> tuple[Array, Array]:
    """`R` and `e`, where the cone's barrier has the Hessian `R'R` and the gradient `-R'e`."""
    if cone.kind == "exp":  # -log(y log(z / y) - x) - log y - log z
        x, y, z = s
        room, own = y * np.log(z / y) - x, [[0, 1 / y, 0], [0, 0, 1 / z]]
        slopes, bend = [np.array([-1, np.log(z / y) - 1, y / z]) / room], y / room
    elif cone.kind == "power":  # -log(mean - z) - log(mean + z) - log x - log y
        (x, y, z), a = s, cone.alpha
        mean, own = x**a * y ** (1 - a), [[1 / x, 0, 0], [0, 1 / y, 0]]
        slopes = [np.array([a * mean / x, (1 - a) * mean / y, k]) / (mean + k * z) for k in (-1, 1)]
        bend = 2 * a * (1 - a) * mean**2 / (mean**2 - z**2)
    else:
        centre = pack(np.eye(side_of(len(s)))) if cone.kind == "psd" else np.eye(len(s))[0]
        return _to_centre(cone, s, EPS), centre
    root = np.array([*slopes, *own, np.sqrt(bend) * np.subtract(own[0], own[1])])
    return root, np.append(np.ones(len(root) - 1), 0.0)


def _to_centre(cone: Cone, s: Array, least: float) -> Array:
    """A linear map of the cone onto itself that takes `s` near its centre."""
    if cone.kind == "psd":
        values, U = np.linalg.eigh(unpack(s))
        root = U / np.sqrt(np.maximum(values, least)) @ U.T
        return pack(root @ unpacking(len(U)).reshape(len(s), *U.shape) @ root).T
    if cone.kind == "soc":
        length = np.linalg.norm(s[1:])
        axis = s[1:] / length if length else np.eye(len(s) - 1)[0]
        values = np.maximum([s[0] + length, s[0] - length], least)
        frame = np.array([[1, *axis], [1, *-axis]]) / np.sqrt(2)
        rest = (np.eye(len(s)) - frame.T @ frame) / np.sqrt(values.prod())
        return frame.T / values @ frame + rest
    sizes = np.maximum(s, least)
    if cone.kind == "exp":
        _, y, z = sizes
        return np.array([[1, np.log(y / z), 0], [0, 1, 0], [0, 0, y / z]]) / y
    if cone.kind == "power":
        sizes[2] = sizes[0] ** cone.alpha * sizes[1] ** (1 - cone.alpha)
    return np.diag(1 / sizes)
