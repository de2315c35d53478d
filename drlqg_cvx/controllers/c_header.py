"""Write a controller with constant gains as one C99 header.

The header does in C what `Run` does in Python:

    step:       u = C s + D y + D_r r + c        s+ = A s + B y + B_r r + a
    applied:    s+ gains B_u (applied - u)

C has no empty arrays, so a term that has no entries is left out, as is a constant that is zero.
The functions are `static inline`, and each has its own coefficients. So a header can be included
in several files, or beside another, and a function that is not called causes no warning.
"""

import re
import textwrap
import zlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..errors import ProblemError
from ..utils.input import one_of
from ..utils.labels import Names
from ..utils.linalg import Array
from .single_precision import in_single_precision

DTYPES = "double", "float"

COEFFICIENTS = "A", "B", "C", "D", "a", "c", "initial_state", "B_r", "D_r", "B_u"
"""The attributes of a `Controller` that a header contains."""

_KEYWORDS = re.compile(
    "auto|break|case|char|const|continue|default|do|double|else|enum|extern|float|for|goto|if|"
    "inline|int|long|register|restrict|return|short|signed|sizeof|static|struct|switch|typedef|"
    "union|unsigned|void|volatile|while"
)

_WIDTH = 92  # of a comment or a row of numbers, before it is indented


def require_c_name(name: str) -> str:
    """Return `name`, or refuse it unless it is a C identifier that a program may define."""
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name)):
        # C reserves the global names that begin with an underscore.
        raise ProblemError(
            "name must be a C identifier: an ASCII letter, and then letters, digits or "
            f"underscores; got {name!r}"
        )
    if _KEYWORDS.fullmatch(name):
        raise ProblemError(f"name must be a C identifier, but {name!r} is a keyword of C")
    return name


@dataclass(frozen=True)
class Interface:
    """What a header says about its signals.

    Attributes:
        dt: The sampling period, if it is known.
        y: The names of the measurements, if they have any. Likewise `r` and `u`.
        is_filter: Whether `u` is an estimate, and `r` is the plant's input.
    """

    dt: float | None
    y: Names
    r: Names
    u: Names
    is_filter: bool


def c_header(
    name: str,
    dtype: str,
    gains: Mapping[str, Array | None],
    sensor: Array | None,
    interface: Interface,
) -> str:
    """The text of the header. `gains` has the `COEFFICIENTS`, with `None` for an absent one.

    The controller's `sensor` is not exported. It only helps to judge the rounding to `float`.
    """
    require_c_name(name)
    one_of("dtype", dtype, DTYPES)
    present = {key: X for key, X in gains.items() if X is not None}
    if dtype == "float":
        present = in_single_precision(present, sensor)
    return _Header(name, dtype, present, interface).text()


class _Header:
    """The parts of one header. Each method returns the lines of its part."""

    def __init__(self, name: str, dtype: str, gains: dict[str, Array], interface: Interface):
        self.name = name
        self.dtype = dtype
        self.gains = gains
        self.interface = interface
        self.has_states = len(gains["A"]) > 0
        self.has_observer = "B_u" in gains
        references = gains["D_r"].shape[1] if "D_r" in gains else 0
        outputs, measurements = gains["D"].shape
        self.sizes = {"y": measurements, "r": references, "u": outputs, "s": len(gains["A"])}
        self.holds_reference = references > 0 and not interface.is_filter

    def text(self) -> str:
        """The whole header."""
        parts = [self._declarations(), self._is_finite(), self._init(), self._step()]
        if self.has_observer:
            parts.append(self._applied())
        code = "\n\n".join("\n".join(lines) for lines in parts)
        # With the name alone in the guard, another controller of that name would be skipped in
        # silence. With a checksum of the code, the compiler reports the clash.
        guard = f"DRLQG_{self.name}_{zlib.crc32(code.encode()):08X}"
        opening = "\n".join(self._opening_comment())
        return f"{opening}\n\n#ifndef {guard}\n#define {guard}\n\n{code}\n\n#endif\n"

    def _opening_comment(self) -> list[str]:
        """The period, the signals in their order, and how to call the functions."""
        name, interface = self.name, self.interface
        kind = "filter" if interface.is_filter else "controller"
        period = f"{float(interface.dt)!r}" if interface.dt else "not stated"
        lines = [f"{name}: a linear {kind} in {self.dtype}, written by drlqg-cvx.", ""]
        lines += [f"Sampling period: {period}", ""]

        if interface.is_filter:
            lines += self._signal("y", "the measurements", interface.y)
            lines += self._signal("r", "the plant's inputs after y; NULL means zero", interface.r)
            lines += self._signal("u", "the estimates", interface.u)
        else:
            held = "the references; NULL keeps the last ones, which are zero at first"
            lines += self._signal("y", "the measurements", interface.y)
            lines += self._signal("r", held, interface.r)
            lines += self._signal("u", "the plant's inputs, sign included", interface.u)

        r = "r" if self.sizes["r"] else "NULL"
        calls = {
            f"{name}_state state;": "",
            f"{name}_init(&state);": "once, and to start again",
            f"{name}_step(&state, y, {r}, u);": "in every period: reads y, and writes u",
        }
        if self.has_observer:
            calls[f"{name}_applied(&state, u);"] = "then, if another u reached the plant"
        width = max(map(len, calls))
        lines += ["Use:", *(f"    {call:{width}}   {when}" for call, when in calls.items())]
        if not (self.has_observer or interface.is_filter):
            lines += ["", f"There is no {name}_applied: this controller has no observer (B_u)."]
        return ["/*", *(f" * {line}".rstrip() for line in lines), " */"]

    def _signal(self, letter: str, meaning: str, names: Names) -> list[str]:
        """The part of the opening comment that lists the entries of one signal."""
        size = self.sizes[letter]
        if size == 0:
            return [f"{letter}: not used; pass NULL", ""]
        labels = [_quoted(name) for name in names] if names else [""] * size
        entries = [f"    {letter}[{i}]  {label}" for i, label in enumerate(labels)]
        return [f"{letter}: {meaning}", *entries, ""]

    def _declarations(self) -> list[str]:
        """The sizes, and the type of the state."""
        lines = ["#include <float.h>", "#include <stddef.h>", ""]
        lines.append("/* The number of entries of y, r, u and the state s. */")
        lines += [f"#define {self._size(letter)} {size}" for letter, size in self.sizes.items()]
        members = []
        if self.has_states:
            members.append(f"{self._array('s', 's')};")
        if self.holds_reference:
            members.append(f"{self._array('r', 'r')}; /* the last reference */")
        if self.has_observer:
            members.append(f"{self._array('u', 'u')}; /* the input that s was predicted with */")
        members.append("int started; /* whether a step has been taken */")
        return [*lines, "", "typedef struct {", *_indented(members), f"}} {self.name}_state;"]

    def _is_finite(self) -> list[str]:
        """A test for a finite number, which needs no mathematical library."""
        largest = "FLT_MAX" if self.dtype == "float" else "DBL_MAX"
        return _function(
            "Whether x is neither infinite nor NaN. An option such as -ffast-math defeats this.",
            f"int {self.name}_finite({self.dtype} x)",
            [f"return x >= -{largest} && x <= {largest};"],
        )

    def _init(self) -> list[str]:
        """The counterpart of `Controller.start`."""
        body = []
        if self.has_states:
            body += [*self._table("initial_state"), ""]
            body.append(self._each("s", "state->s[i] = initial_state[i];"))
        if self.holds_reference:
            body.append(self._each("r", "state->r[i] = 0;"))
        if self.has_observer:
            body.append(self._each("u", "state->u[i] = 0;"))
        body.append("state->started = 0;")
        return _function("Begin a run.", f"void {self.name}_init({self.name}_state *state)", body)

    def _step(self) -> list[str]:
        """The counterpart of `Run.step`, or of `FilterRun.step`."""
        to_output = self._terms(C="s", D="y", D_r="r")
        to_state = self._terms(A="s", B="y", B_r="r")
        constants = [key for key in ("c", "a") if self.gains[key].any()]
        body = [line for key in (*to_output, *to_state, *constants) for line in self._table(key)]
        body.append(f"{self._array('output', 'u')};")
        if self.has_states:
            body.append(f"{self._array('next', 's')};")

        if self.holds_reference:
            body += ["", "if (r == NULL) r = state->r;"]
        elif self.sizes["r"]:
            body += [f"static const {self._array('zero', 'r')} = {{0}};", ""]
            body.append("if (r == NULL) r = zero;")
        else:
            body += ["", "(void)r;"]
        body += ["", *self._sum("output", "u", "c" if "c" in constants else "", to_output)]
        if self.has_states:
            body += ["", *self._sum("next", "s", "a" if "a" in constants else "", to_state)]

        body += ["", "/* Nothing is written before here, and u last, so u may be y or r. */"]
        if self.has_states:
            body.append(self._each("s", "state->s[i] = next[i];"))
        if self.holds_reference:
            body.append(self._each("r", "state->r[i] = r[i];"))
        if self.has_observer:
            body.append(self._each("u", "state->u[i] = output[i];"))
        body += [self._each("u", "u[i] = output[i];"), "state->started = 1;", "return 0;"]

        real = self.dtype
        return _function(
            "Take one step, and return 0. If a result is not finite, as from a NaN in y, return 1 "
            "and change neither the state nor u.",
            f"int {self.name}_step(\n"
            f"    {self.name}_state *state, const {real} *y, const {real} *r, {real} *u)",
            body,
        )

    def _applied(self) -> list[str]:
        """The counterpart of `Run.applied`."""
        body = [*self._table("B_u"), f"{self._array('next', 's')};", ""]
        body.append("if (!state->started) return 1;")
        body += self._sum("next", "s", "state->s", {"B_u": "u"})
        body.append(self._each("s", "state->s[i] = next[i];"))
        body += [self._each("u", "state->u[i] = u[i];"), "return 0;"]
        return _function(
            "Say which input reached the plant after the last step, and return 0. A later call "
            "replaces an earlier one. Before the first step, or if a result is not finite, return "
            "1 and change nothing.",
            f"int {self.name}_applied({self.name}_state *state, const {self.dtype} *u)",
            body,
        )

    def _terms(self, **signals: str) -> dict[str, str]:
        """Of these matrices, each with the signal that it multiplies, those that have entries."""
        return {key: x for key, x in signals.items() if key in self.gains and self.gains[key].size}

    def _sum(self, target: str, letter: str, start: str, terms: dict[str, str]) -> list[str]:
        """The loop that sets `target`, sized as the signal `letter`, to `start` plus the terms."""
        entries = {"s": "state->s[j]", "y": "y[j]", "r": "r[j]", "u": "(u[j] - state->u[j])"}
        body = [f"{target}[i] = {start}[i];" if start else f"{target}[i] = 0;"]
        for key, signal in terms.items():
            product = f"{target}[i] += {key}[i][j] * {entries[signal]};"
            body.append(self._each(signal, product, index="j"))
        body.append(f"if (!{self.name}_finite({target}[i])) return 1;")
        return [self._each(letter, "{"), *_indented(body), "}"]

    def _table(self, key: str) -> list[str]:
        """The definition of one vector or matrix of coefficients."""
        X = self.gains[key]
        shape = "".join(f"[{size}]" for size in X.shape)
        rows = []
        for row in np.atleast_2d(X):
            numbers = ", ".join(map(self._number, row))
            if X.ndim == 2:
                rows += textwrap.wrap(f"{{{numbers}}},", _WIDTH, subsequent_indent=" ")
            else:
                rows += textwrap.wrap(numbers, _WIDTH)
        return [f"static const {self.dtype} {key}{shape} = {{", *_indented(rows), "};"]

    def _number(self, x: float) -> str:
        """A literal that the compiler reads as exactly `x`."""
        if self.dtype == "double":
            return repr(float(x))
        # Nine digits determine a float. Python then prints them with a point or an exponent.
        return repr(float(f"{x:.9g}")) + "f"

    def _size(self, letter: str) -> str:
        """The macro for the number of entries of a signal."""
        return f"{self.name}_N{letter.upper()}"

    def _array(self, variable: str, letter: str) -> str:
        """The declaration of an array with the size of the signal `letter`."""
        return f"{self.dtype} {variable}[{self._size(letter)}]"

    def _each(self, letter: str, statement: str, index: str = "i") -> str:
        """A loop over the entries of the signal `letter`."""
        return f"for (int {index} = 0; {index} < {self._size(letter)}; ++{index}) {statement}"


def _function(comment: str, signature: str, body: list[str]) -> list[str]:
    """The lines of a C function, under its comment."""
    heading = textwrap.wrap(f"/* {comment} */", _WIDTH, subsequent_indent="   ")
    return [*heading, f"static inline {signature}", "{", *_indented(body), "}"]


def _indented(lines: list[str]) -> list[str]:
    """The lines, one level further in."""
    return [f"    {line}".rstrip() for line in lines]


def _quoted(name: str) -> str:
    """A signal's name as text that is safe inside a C comment."""
    # This escapes line breaks and all but ASCII. The closing quote keeps a backslash from the end
    # of the line, where it would join the next line to this one.
    text = ascii(str(name))
    # Put a backslash inside each `*/`, each `/*`, and each `??`, which could begin a trigraph.
    return re.sub(r"\*(?=/)|/(?=\*)|\?(?=\?)", lambda first: first[0] + "\\", text)
