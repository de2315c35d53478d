"""The unknowns of a calibration: the covariances of the process and the measurement noise.

Each noise is a `NoiseSource`, of the form `channel @ d`. The matrix `channel` is known, and the fit
chooses a factor `H` of the covariance `H H'` of `d`. A step of the fit changes that covariance to

    H exp(X) H',

for a symmetric matrix `X`. So the covariance stays positive definite without any constraint, and
`X` is a relative change, which has no units. The *form* of a source says which `X` are allowed: all
(`"full"`), the diagonal ones, or the multiples of the identity (`"scalar"`). The *coordinates* of
the fit are the coefficients of `X` in an orthonormal basis of those matrices.

The bootstrap fits many records of data, called *logs*, at once. So the first axis of an array
counts the logs: `H` is `(logs, size, size)`, and the coordinates are `(logs, unknowns)`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import ProblemError
from ..model.system import System, entries_of, labelled_matrix
from ..sets.conforming import conformed
from ..sets.gaussian import Gaussian
from ..thresholds import TINY
from ..utils.input import require_shape, require_type, shaped
from ..utils.labels import arranged
from ..utils.linalg import Array, inner, sym
from ..utils.types import Matrix

FORMS = "full", "diagonal", "scalar"
"""The forms in which a covariance can be fitted, from the widest to the narrowest."""

KNOWN = "known"
"""The form of a covariance that is held fixed."""


@dataclass(frozen=True)
class NoiseSource:
    """A noise `channel @ d`, where `d` has the covariance `H H'` and the fit chooses `H`.

    A known noise is a source with no unknowns. Its channel is a factor of its covariance, which
    may be singular, and `H` stays the identity.

    Attributes:
        channel: The matrix by which `d` enters the states, or the outputs.
        form: The form of `H H'`: one of `FORMS`, or `KNOWN`.
    """

    channel: Array
    form: str = "full"

    @property
    def size(self) -> int:
        """The number of entries of `d`."""
        return self.channel.shape[1]

    @property
    def unknowns(self) -> int:
        """The number of free entries in the covariance."""
        size = self.size
        return {"full": size * (size + 1) // 2, "diagonal": size, "scalar": 1, KNOWN: 0}[self.form]

    @cached_property
    def basis(self) -> Array:
        """An orthonormal basis `(unknowns, size, size)` of the symmetric matrices of this form."""
        size = self.size
        if self.form == KNOWN:
            return np.zeros((0, size, size))
        if self.form == "scalar":
            return np.eye(size)[None] / np.sqrt(size)
        rows, columns = np.triu_indices(size) if self.form == "full" else np.diag_indices(size)
        single_entries = np.zeros((len(rows), size, size))
        single_entries[np.arange(len(rows)), rows, columns] = 1.0
        symmetric = sym(single_entries)
        return symmetric / np.sqrt(inner(symmetric, symmetric))[:, None, None]

    def covariance(self, H: Array) -> Array:
        """Return the covariance of `channel @ d`, for each log's factor `H`."""
        factor = self.channel @ H
        return factor @ factor.mT

    def directions(self, H: Array) -> Array:
        """Return the covariance's derivative at `X = 0`, for each log and each coordinate."""
        factor = (self.channel @ H)[:, None]
        return factor @ self.basis @ factor.mT

    def moved(self, H: Array, coordinates: Array) -> Array:
        """Return each log's factor `H exp(X / 2)` after the step `X` with these coordinates."""
        values, U = np.linalg.eigh(np.tensordot(coordinates, self.basis, axes=1))
        return H @ ((U * np.exp(values / 2)[:, None, :]) @ U.mT)


def read_channels(value: Matrix, system: System) -> Array:
    """Read the channel of the process noise, and require that its columns are independent.

    It is the matrix `G` in `x+ = A x + B u + G d`, as given to `calibrate` or to the `System`.
    """
    G, labels = labelled_matrix("G", value, flat="column")
    G = shaped(G, (system.n, 1))  # a vector becomes a column, and a matrix stays as it is
    require_shape("G", G, (system.n, G.shape[-1]), horizon=None, why="a row for each state")
    # If the rows have labels, put them in the order of the states.
    G, _ = arranged("G", G, labels, system.states, None)
    scaled = G
    # Normalise the rows and the columns in turn, so that no choice of units decides the rank.
    for axis in (1, 0) * 10:
        scaled = scaled / np.maximum(np.linalg.norm(scaled, axis=axis, keepdims=True), TINY)
    if np.linalg.matrix_rank(scaled) < G.shape[1]:
        raise ProblemError("the columns of G must be linearly independent")
    return G


def read_known_noises(
    system: System, given: dict[str, Gaussian | None], forms: dict[str, str]
) -> dict[str, Gaussian]:
    """Check the noises that the user holds fixed, and return them by role.

    Args:
        system: Gives the size of each noise and the names of its entries. A known noise comes back
            as a full matrix, with its entries in the order of those names.
        given: For each role, `"process"` or `"measurement"`, the known noise or `None`.
        forms: For each role, the form that the user asked for, or `"auto"` if there is none.
    """
    known: dict[str, Gaussian] = {}
    for role, noise in given.items():
        if noise is None:
            continue
        hint = f"write {role}=Gaussian(covariance) to hold it fixed, or leave it out to fit it"
        require_type(role, noise, Gaussian, hint)
        if forms[role] != "auto":
            raise ProblemError(
                f"{role}= holds that noise fixed, and {role}_form= says how to fit it; give only "
                "one of them"
            )
        size, names, why = entries_of(system, role)
        known[role] = conformed(noise, role, horizon=None, size=size, names=names, why=why)
    if len(known) == len(given):
        raise ProblemError(
            "process= and measurement= are both given, which leaves nothing to fit; leave out the "
            "one that the log should determine"
        )
    return known
