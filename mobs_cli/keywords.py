"""The Python functions' answer to a keyword that they lack."""

import difflib
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from mobs_cli.errors import MobsError


class MistypedKeyword(MobsError, TypeError):
    """Bad input to mobs, and also what Python raises for a keyword that a function lacks."""


def check_keywords(function: Callable[..., Any], given: Iterable[str], more: Sequence[str] = ()) -> None:
    """`given` must be among `more`. Otherwise name the nearest of those and of the function's own."""
    known = [*function.__kwdefaults__, *more] if function.__kwdefaults__ else [*more]
    for name in set(given).difference(more):
        close = difflib.get_close_matches(name.lower(), known, 1, 0.5)
        cure = f"did you mean {close[0]}=?" if close else f"choose from {', '.join(known)}"
        raise MistypedKeyword(f"{function.__name__}() has no keyword {name}=: {cure}")
