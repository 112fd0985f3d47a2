"""Leaves out what stands around a table's values and is neither sample nor gene: row numbers and totals."""

import logging
import re
from collections.abc import Collection, Iterator
from contextlib import suppress

import numpy as np

from mobs_cli.errors import MobsError
from mobs_cli.io.tables.cells import is_missing, is_number, is_value, shown, some
from mobs_cli.io.tables.dialect import counts_up, numbers_rows
from mobs_cli.io.tables.headings import (
    GENE_LIKE,
    SAMPLE_LIKE,
    is_total,
    may_be_summary,
    may_be_trait,
    summaries,
)
from mobs_cli.io.tables.reader import Table
from mobs_cli.io.tables.text import Line

FEWEST_ROWS = 4  # fewer whole numbers may well all differ by chance
INSPECTED_COLUMNS = 50
LOWEST_ROW_NUMBER = 50  # even after sorting or filtering, one of the first rows has a number under this
_WHOLE = re.compile(r"[0-9]+(\.0)?")


def drop_row_numbers(table: Table, known: Collection[str] = ()) -> None:
    """Decide whether an unnamed first column 1, 2, 3, or the distinct whole numbers after it, are the IDs.

    The second does if it alone has whole numbers, or if it names the `known` samples. Among counts there is
    no telling, and the wrong choice would give every sample another's values.
    """
    if len(table.header) < 3 or len(table.first) < FEWEST_ROWS:
        return
    first, second = ([row[column] for row in table.first] for column in (0, 1))
    name = table.header[1]
    if not numbers_rows(table.header[0], first) or GENE_LIKE.match(name) or SAMPLE_LIKE.match(name):
        return
    if len(set(second)) < len(second) or not all(map(str.isdecimal, second)) or is_number(name):
        return
    if known:
        if sum(cell in known for cell in second) < max(sum(cell in known for cell in first), 1):
            return
    elif all(c.isdecimal() or is_missing(c) for row in table.first for c in row[2:INSPECTED_COLUMNS]):
        if not counts_up(first) and max(map(int, first)) > 2 * max(map(int, second)):
            return
        raise table.error(
            table.header_number,
            f"the first column may be the IDs, or row numbers before the IDs in {shown(name)}: "
            "head the IDs `sample` or `gene`",
        )
    table.drop_columns([0])
    table.file.say(
        f"the first column is taken for row numbers, and {shown(name)} for the IDs", logging.WARNING
    )


def check_sample_numbers(table: Table, known: Collection[str] = (), typed: Collection[str] = ()) -> None:
    """Check that a first column that is about to name the samples does not merely number the rows.

    It is refused if another column could name the samples as well. With `known` samples, that column must
    name as many of them. `typed` are columns that the user has asked for as values.
    """
    first = [row[0] for row in table.first]
    if len(first) < FEWEST_ROWS or not numbers_rows(table.header[0], first):
        return
    if min(map(int, first)) >= LOWEST_ROW_NUMBER:
        return
    places = range(1, len(table.header))
    columns = {
        c: [row[c] for row in table.first]
        for c in (*places[:INSPECTED_COLUMNS], *places[-INSPECTED_COLUMNS:])
    }
    whole = {column for column, cells in columns.items() if all(map(_WHOLE.fullmatch, cells))}
    for column, cells in columns.items():
        name = table.header[column]
        if len(set(cells)) < len(cells) or cells == first or name in typed or GENE_LIKE.match(name):
            continue
        if known:
            named = sum(cell.removesuffix(".0") in known for cell in cells)
            is_rival = named >= max(sum(cell in known for cell in first), 1)
        else:  # among counts, distinct whole numbers are nothing special
            is_rival = not any(map(is_value, cells)) or (column in whole and 2 * len(whole) <= len(columns))
        if is_rival:
            raise table.error(
                table.header_number,
                f"the first column may be the samples' IDs, or row numbers beside the IDs in {shown(name)}: "
                "head the IDs `sample`",
            )
    if counts_up(first):
        table.file.say(
            f"the samples are named {some(first)}, which look like row numbers: if they are the IDs, head "
            "that column `sample`",
            logging.WARNING,
        )


def sums_up(values: np.ndarray, total: np.ndarray, count: int) -> bool:
    """Tell whether `values` are the `total` of `count` others, or their mean, up to rounding."""
    return any(np.allclose(values, total / n, rtol=1e-3, atol=0.01) for n in (1, max(count, 1)))


def _traits(table: Table, start: int) -> list[str]:
    """Name the columns that may be traits by their names, and whose values do not sum up the others."""
    names = table.header[start:]
    if not (doubtful := [column for column, name in enumerate(names) if may_be_trait(name)]):
        return []
    cells = [[cell if is_number(cell) else "" for cell in row[start:]] for row in table.first]
    with suppress(MobsError):  # a fault is reported when the column is read
        values = np.array([table.numbers(row, table.header_number, names) for row in cells])
        others = values[:, [not may_be_summary(name) for name in names] & ~np.isnan(values).all(axis=0)]
        total, count = np.nansum(others, axis=1), others.shape[1]
        doubtful = [column for column in doubtful if not sums_up(values[:, column], total, count)]
    return [names[column] for column in doubtful]


def drop_summaries(table: Table, start: int, typed: Collection[str] = (), of_genes: bool = False) -> None:
    """Leave out the columns from `start` on that sum up the others, unless the user has `typed` them."""
    typed = {*typed, *(_traits(table, start) if of_genes and table.first else ())}
    places = [start + place for place in summaries(table.header[start:], of_genes)]
    if places := [place for place in places if table.header[place] not in typed]:
        names = [table.header[place] for place in places]
        table.drop_columns(places)
        table.file.say(
            f"these columns sum up the others, and are left out: {some(names, 10)}", logging.WARNING
        )


def rows_without_totals(table: Table) -> Iterator[Line]:
    """Yield the rows that do not start with a word such as `Total`. None is split, so this is fast."""
    for row in table.rows():
        start = row.text[:40].lstrip(f'" {table.delimiter}').partition(table.delimiter)[0].strip('" ')
        if start[-1:].isalpha() and may_be_summary(start) and is_total(start) and not may_be_trait(start):
            message = f"line {row.number} ({start}) sums up the others, and is left out"
            table.file.say(message, logging.WARNING)
        else:
            yield row
