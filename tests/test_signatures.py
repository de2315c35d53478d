"""Public signatures read well in `help()` and in an editor."""

import inspect
import re
import typing
from functools import cached_property

import drlqg_cvx as dr

LONGEST_ANNOTATION = 60
EXPANDED = re.compile(r"\b(Any|ArrayLike|NDArray|ndarray|Union|Optional)\b|\w+\.\w+\.\w+")


def public():
    """Each function, class, method and property, once, under its qualified name."""
    for module in (dr, dr.conic, dr.plot):
        for thing in (getattr(module, name) for name in module.__all__):
            if inspect.isfunction(thing):
                yield thing.__qualname__, thing
            elif inspect.isclass(thing):
                yield thing.__qualname__, thing
                for name, member in vars(thing).items():
                    member = getattr(member, "__func__", getattr(member, "fget", member))
                    member = member.func if isinstance(member, cached_property) else member
                    if inspect.isfunction(member) and (name == "__init__" or name[0] != "_"):
                        yield f"{thing.__qualname__}.{name}", member


PUBLIC = dict(public())


def test_annotations_are_short_names():
    for name, thing in PUBLIC.items():
        for argument, hint in inspect.get_annotations(thing).items():
            shown = hint if isinstance(hint, str) else inspect.formatannotation(hint)
            assert len(shown) <= LONGEST_ANNOTATION and not EXPANDED.search(shown), (name, argument)


def test_annotations_resolve():
    for name, thing in PUBLIC.items():
        assert typing.get_type_hints(thing).keys() >= inspect.get_annotations(thing).keys(), name


def test_the_signature_of_a_cost_fits_in_two_lines():
    assert len(str(inspect.signature(dr.Cost))) <= 160
