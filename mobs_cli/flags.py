"""The shell's flags and Python's keywords have the same names, and become the same settings here."""

import difflib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

from mobs_cli.errors import MobsError

T = TypeVar("T")
Flags = Mapping[str, Any]


def from_flags(kind: type[T], flags: Flags, /, **given: Any) -> T:
    """Make a dataclass, and those inside it, from the flags that have its fields' names.

    A field that is neither `given` nor among the flags keeps its default.
    """
    for field in fields(kind):  # type: ignore[arg-type]
        if field.name in given:
            continue
        if isinstance(field.type, type) and is_dataclass(field.type):
            given[field.name] = from_flags(field.type, flags)
        elif field.name in flags:
            given[field.name] = flags[field.name]
    return kind(**given)


class MistypedKeyword(MobsError, TypeError):
    """It is bad input to mobs, and also what Python raises for a keyword that a function lacks."""


def check_keywords(function: Callable[..., Any], given: Iterable[str], more: Sequence[str] = ()) -> None:
    """Refuse a `given` keyword that is not among `more`, and name the nearest that the function has."""
    known = [*function.__kwdefaults__, *more] if function.__kwdefaults__ else [*more]
    for name in set(given).difference(more):
        close = difflib.get_close_matches(name.lower(), known, 1, 0.5)
        cure = f"did you mean {close[0]}=?" if close else f"choose from {', '.join(known)}"
        raise MistypedKeyword(f"{function.__name__}() has no keyword {name}=: {cure}")
