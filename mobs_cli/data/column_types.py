"""Telling what a column of a mixed response holds, and coding its labels."""

from collections.abc import Mapping, Sequence

import numpy as np

from mobs_cli.data.response_checks import UnusableResponse
from mobs_cli.errors import MobsError
from mobs_cli.formats.tables.cells import is_missing, mostly_numbers, shown, some
from mobs_cli.formats.tables.genes import unversioned
from mobs_cli.model.null.columns import Column
from mobs_cli.model.settings import COLUMN_KINDS

MOST_LEVELS = 12
MOST_CODES = 6
LEAST_VARIANCE = 0.6
"""Counts vary at least as much as their mean. Whole numbers below this share of it are codes or measures."""


def declared_kinds(names: Sequence[Sequence[str]], types: Mapping[str, str]) -> list[str | None]:
    """Each column's entry in `types`. A column goes by any of its `names`, with or without a version."""
    known = [{*own, *map(unversioned, own)} for own in names]
    for name, kind in types.items():
        if kind not in COLUMN_KINDS:
            raise MobsError(f"{name} has the unknown type {kind!r}: choose from {', '.join(COLUMN_KINDS)}")
        if not any(name in own for own in known):
            listed = some([own[0] for own in names], 20)
            raise MobsError(f"a type is given for {name}, which is not in the response ({listed}): add it")
    return [next((kind for name, kind in types.items() if name in own), None) for own in known]


def _detected(numbers: np.ndarray, labels: list[str], has_words: bool) -> str:
    """From the numbers and the labels of the cells that are not missing."""
    distinct = len(set(labels))
    if has_words:
        # Numbers with a stray word must be refused, not taken for a label with hundreds of levels.
        return "continuous" if distinct > MOST_CODES and mostly_numbers(labels) else "label"
    if distinct <= 2:
        return "label"
    if (numbers % 1).any() or np.abs(numbers).max() > 1e100:
        return "continuous"
    if numbers.min() >= 0 and numbers.var() >= LEAST_VARIANCE * numbers.mean():
        return "count"
    return "label" if distinct <= MOST_CODES else "continuous"


def typed_column(
    name: str, numbers: np.ndarray, words: np.ndarray, kind: str | None, samples: Sequence[str]
) -> tuple[np.ndarray, Column]:
    """The values to model, NaN where missing. With no `kind` it is detected.

    `words` is empty where a cell is a number or missing, and `numbers` is NaN where it is a word.
    """
    given = ~np.isnan(numbers)
    # `None` and `-` are labels among words, and gaps among numbers.
    stray = [row for row in np.flatnonzero(words != "").tolist() if not is_missing(words[row])]
    if not stray and given.any() and kind not in ("binary", "label"):
        words = np.full(len(words), "")
    labels = np.array([f"{n + 0:.15g}" if g else w for n, g, w in zip(numbers, given, words, strict=True)])
    present = labels != ""
    kind = kind or _detected(numbers[given], labels[present].tolist(), bool((words != "").any()))
    if kind in ("continuous", "count"):
        if stray:
            raise UnusableResponse(
                f"gene {name}, sample {samples[stray[0]]}: {shown(str(words[stray[0]]))} is not a number: "
                f"correct it, write NA, or give --type {name}=label if all its values are labels"
            )
        return numbers, Column(name, kind)
    distinct, sizes = np.unique(labels[present], return_counts=True)
    if kind == "binary" and len(distinct) > 2:
        *_, odd, other, one = distinct[np.argsort(sizes, kind="stable")].tolist()
        raise UnusableResponse(
            f"gene {name}, sample {samples[int((labels == odd).argmax())]}: {shown(odd)} is a third value "
            f"beside {one} and {other}: correct it, write NA, or give --type {name}=label"
        )
    levels = sorted(distinct.tolist(), key=str if (words != "").any() else float)
    if len(levels) > MOST_LEVELS:
        raise UnusableResponse(
            f"gene {name} has {len(levels):,} labels ({some(levels)}), and the limit is {MOST_LEVELS}: join "
            f"the rare ones, or give --type {name}=continuous if they are numbers"
        )
    if len({level.lower() for level in levels}) < len(levels):
        raise UnusableResponse(
            f"gene {name} has labels that differ only in case ({some(levels, 12)}): unify them"
        )
    place = {level: code for code, level in enumerate(levels)}
    codes = np.array([place.get(label, np.nan) for label in labels.tolist()], np.float64)
    return codes, Column(name, "binary" if len(levels) == 2 else "label", tuple(levels))
