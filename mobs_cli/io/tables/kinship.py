"""Reads kinship matrices: plink2's .rel, GCTA's .grm.bin and .grm.gz, and square tables with names.

Only the rows and columns that are wanted are kept, so memory is that of one matrix of the cohort.
"""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from itertools import chain
from typing import Any

import numpy as np

from mobs_cli import limits
from mobs_cli.errors import MobsError
from mobs_cli.io.compression import COMPRESSION_SUFFIXES, without_compression_suffix
from mobs_cli.io.tables.cells import Numbers, clean, is_number, mostly_numbers, shown, some
from mobs_cli.io.tables.dialect import counts_up
from mobs_cli.io.tables.frames import NumberedSamples, as_frame, axis_names, frame_values
from mobs_cli.io.tables.headings import kind
from mobs_cli.io.tables.reader import Delimited, Table, TableOptions, open_table
from mobs_cli.io.tables.text import Input, Line, TextFile

SUFFIXES = (".grm.bin", ".rel", ".rel.bin", ".rel.gz", ".rel.zst", ".grm.gz", ".grm.zst", ".grm", ".grm.sp")
SPARSE = "this is a sparse matrix, or a list of pairs: give every pair, as from plink2 --make-rel"
MISMATCH_CURE = "check that both files are whole, and from one run"
# This is a share of the largest entry. Both halves of a matrix that was rounded agree far better.
ASYMMETRY = 1e-4
BAND = 512  # rows handled at once, so that no second matrix is needed

Choose = Callable[[Sequence[Sequence[str]]], np.ndarray]
"""Takes each spelling of the file's samples, and returns the places of the wanted ones."""


def kinship_files(path: str) -> tuple[str, str | None]:
    """Return the paths of the matrix and of any list of its samples. A prefix works too, as in GCTA."""
    if not os.path.exists(path):
        path = next((path + suffix for suffix in SUFFIXES if os.path.isfile(path + suffix)), path)
    stem = without_compression_suffix(path).removesuffix(".bin")
    names = [f"{stem}.id{suffix}" for suffix in ("", *COMPRESSION_SUFFIXES)]
    listed = next(filter(os.path.isfile, [*names, f"{path}.id"]), None)
    return path, listed


def _read_ids(path: str, options: TableOptions) -> list[list[str]]:
    """Return the samples by IID, and also by FID_IID, which is their name in a VCF that PLINK exported."""
    with closing(TextFile(path, options.encoding)) as file:
        table = Delimited(file, options)
        lines = list(table.lines())
        rows = [[clean(cell) for cell in table.split(line)] for line in lines]
    headed = rows[0][0].startswith("#") or kind(rows[0][0]) in ("fid", "iid")
    has_families = kind(rows[0][0]) == "fid" if headed else len(rows[0]) > 1
    for line, cells in zip(lines, rows, strict=True):
        if len(cells) != len(rows[0]) or len(cells) <= has_families:
            raise table.error(line.number, f"{shown(line.text)}: give FID and IID, or IID, on every line")
    rows = rows[headed:]
    if not 0 < len(rows) <= limits.MAX_SAMPLES:
        raise MobsError(f"{table.name}: it lists {len(rows):,} samples: check the step that wrote it")
    names = [[cells[has_families] for cells in rows]]
    return [*names, ["_".join(cells[:2]) for cells in rows]] if has_families else names


def _mirror(matrix: np.ndarray, places: np.ndarray) -> None:
    """Fill in what lay above the diagonal in the file, where the samples had the order `places`."""
    for start in range(0, len(matrix), BAND):
        band = slice(start, start + BAND)
        np.copyto(matrix[band], matrix[:, band].T.copy(), where=places[band, None] < places)


def _read_binary(path: str, listed: str, count: int, places: np.ndarray) -> np.ndarray:
    """Read rows of float32 or float64, whole or up to the diagonal. The size tells which."""
    triangle, size = count * (count + 1) // 2, os.path.getsize(path)
    forms = {8 * count**2: (8, True), 4 * count**2: (4, True), 8 * triangle: (8, False)}
    forms[4 * triangle] = (4, False)
    if size not in forms or (path.endswith(".grm.bin") and size != 4 * triangle):
        raise MobsError(
            f"{path}: {size:,} bytes are not a matrix of the {count:,} samples in {listed}: " + MISMATCH_CURE
        )
    width, square = forms[size]
    matrix = np.empty((len(places), len(places)))
    with open(path, "rb") as file:
        for row, place in enumerate(places.tolist()):
            file.seek(width * (place * count if square else place * (place + 1) // 2))
            values = np.frombuffer(file.read(width * (count if square else place + 1)), f"<f{width}")
            matrix[row] = values.take(places, mode="clip")
    if not square or _is_lower(matrix, places):
        _mirror(matrix, places)
    return matrix


def _is_lower(matrix: np.ndarray, places: np.ndarray) -> bool:
    """Tell whether it is PLINK's `square0`, which has zeros above the diagonal."""
    return not any(row[places > place].any() for row, place in zip(matrix, places, strict=True))


def _read_pairs(table: Delimited, lines: Iterator[Line], count: int, places: np.ndarray) -> np.ndarray:
    """Read GCTA's text form, whose lines have a pair's two numbers, a count of variants and the value."""
    matrix = np.full((len(places), len(places)), np.nan)
    row_of = {str(place + 1): row for row, place in enumerate(places.tolist())}
    found = 0
    for line in lines:
        cells, found = table.split(line), found + 1
        try:
            first, second, _, value = cells
            if first in row_of and second in row_of:
                matrix[row_of[first], row_of[second]] = matrix[row_of[second], row_of[first]] = float(value)
        except ValueError:
            raise table.error(line.number, f"{shown(line.text)} is not a pair of GCTA's: check it") from None
    if found != count * (count + 1) // 2:
        raise MobsError(
            f"{table.name}: {found:,} pairs do not fit {count:,} samples: check that it and its .id are whole"
        )
    return matrix


def _read_unnamed(
    table: Delimited, listed: str, count: int, places: np.ndarray, decimal: str | None
) -> np.ndarray:
    """Read text without names, whose rows are whole or end at the diagonal."""
    rest = (line for line in table.lines() if not line.text.startswith("#"))
    top = next(rest, Line(1, ""))
    cells, lines = table.split(top), chain([top], rest)
    if len(cells) == 4 and cells[:2] == ["1", "1"] and (count != 4 or ".grm" in table.name):
        return _read_pairs(table, lines, count, places)
    if len(cells) == 3 != count:
        raise MobsError(f"{table.name}: {SPARSE}")
    square, numbers = len(list(filter(None, cells))) > 1, Numbers(decimal, table.delimiter == ";")
    row_of = {place: row for row, place in enumerate(places.tolist())}
    matrix = np.empty((len(places), len(places)))
    found = 0
    for found, line in enumerate(lines, 1):
        if (row := row_of.get(found - 1)) is None:
            continue
        cells, width = table.split(line), count if square else found
        if len(cells) < width or any(map(clean, cells[width:])):
            raise table.error(
                line.number,
                f"{len(cells):,} values, where the samples in {listed} need {width:,}: " + MISMATCH_CURE,
            )
        where = f"{table.name}: line {line.number}, column "
        values = numbers.parse(cells[:width], lambda column, where=where: f"{where}{column + 1}")  # type: ignore[misc]
        matrix[row] = values.take(places, mode="clip")
    if found != count:
        raise MobsError(
            f"{table.name}: {found:,} rows for the {count:,} samples in {listed}: " + MISMATCH_CURE
        )
    if not square or _is_lower(matrix, places):
        _mirror(matrix, places)
    return matrix


def _as_r_heading(name: str) -> str:
    """Spell a column's name as R's `make.names` would, which leaves the rows' names alone."""
    return re.sub(r"[^\w.]", ".", name if re.match(r"[^\W\d_]|\.(?!\d)", name) else f"X{name}")


def _is_numbering(names: Sequence[str]) -> bool:
    """Tell whether these are R's or pandas' default names, such as V1, V2, V3."""
    return counts_up([re.sub(r"^(V|X|\.\.\.|Unnamed: )", "", name) for name in names])


def _columns_of_rows(table: Table, labels: list[str]) -> tuple[list[str], np.ndarray]:
    """Return the samples of a table with a header and a first column, and the column of each row's sample."""
    names = table.header[1:]
    table.check_names(names, table.header_number, "sample")
    column_of = {name: column for column, name in enumerate(names, 1)}
    columns = np.array([column_of.get(label, column_of.get(_as_r_heading(label), -1)) for label in labels])
    if sorted(columns) == sorted(column_of.values()):
        return labels, columns
    if len(labels) == len(names) and (_is_numbering(names) or _is_numbering(labels)):
        return labels if _is_numbering(names) and not _is_numbering(labels) else names, np.arange(
            len(names)
        ) + 1
    raise MobsError(
        f"{table.name}: {len(labels):,} rows and {len(names):,} columns do not name the same samples "
        f"({some(sorted(set(labels) ^ set(names)))}): give a square table with the samples' names"
    )


def _sample_names(table: Table) -> tuple[list[list[str]], np.ndarray]:
    """Return each spelling of the rows' samples, and their columns. The shape tells which sides name them."""
    header, leads = table.header, [table.lead(row, 2) for row in table.rows()]
    labels, width = [lead[0] for lead in leads], len(header)
    if {"kinship", "pi_hat", "iid2", "id2"} & {name.lower() for name in header} or len(labels) > 2 * width:
        raise MobsError(f"{table.name}: {SPARSE}")
    distinct = len(set(header)) == width
    are_values = all(map(is_number, header)) and not (distinct and all(map(str.isdecimal, header)))
    if are_values and len(labels) + 1 == width:
        raise MobsError(
            f"{table.name}: the matrix does not name its samples: list them, one a line, in {table.name}.id"
        )
    if len(labels) == width and mostly_numbers(labels) and not set(labels) >= set(header[1:]):
        table.check_names(header, table.header_number, "sample")
        return [header], np.arange(width)
    # Numeric IDs differ from a row of values in that they are distinct, and name the rows too.
    names_rows = distinct and 2 * len(set(header) & set(labels)) > width
    if names_rows or not header[0] or kind(header[0]) or not mostly_numbers(header[2:]):
        labels, columns = _columns_of_rows(table, labels)
        return [labels], columns
    leads, ids = [header[:2], *leads], width - len(leads) - 1
    if ids not in (1, 2):
        raise MobsError(
            f"{table.name}: it has {len(leads):,} rows of {width - 1:,} values: check that it is whole"
        )
    table.name_columns([str(column + 1) for column in range(width)])
    return [[lead[ids - 1] for lead in leads], ["_".join(lead[:ids]) for lead in leads]], np.arange(
        ids, width
    )


def _read_named(table: Table, choose: Choose) -> tuple[list[str], np.ndarray]:
    """Read a square table that names its samples in its header, in its first column, or in both."""
    spellings, columns = _sample_names(table)
    table.learn_decimal(columns.tolist())
    places, start = choose(spellings), int(columns.min())
    row_of = {place: row for row, place in enumerate(places.tolist())}
    matrix = np.empty((len(places), len(places)))
    for place, line in enumerate(table.rows()):
        if place in row_of:
            values = table.numbers(table.cells(line)[start:], line.number, table.header[start:])
            matrix[row_of[place]] = values[columns[places] - start]
    return [spellings[0][place] for place in places], matrix


def _check(name: str, samples: Sequence[str], matrix: np.ndarray) -> None:
    """Refuse a matrix that is not finite and symmetric, and average away what rounding left of asymmetry."""
    for row, values in enumerate(matrix):
        if not (finite := np.isfinite(values)).all():
            raise MobsError(
                f"{name}: it has no value for {samples[row]} with {samples[finite.argmin()]}: "
                "give every pair, or leave out samples without genotypes"
            )
    allowed = ASYMMETRY * max(matrix.max(), -matrix.min())
    for start in range(0, len(matrix), BAND):
        band = slice(start, start + BAND)
        across, down = matrix[band, start:], matrix[start:, band].T
        if (gaps := np.abs(across - down)).max() > allowed:
            row, column = np.add(np.unravel_index(gaps.argmax(), gaps.shape), start)
            raise MobsError(
                f"{name}: the matrix is not symmetric: {samples[row]} with {samples[column]} is "
                f"{matrix[row, column]:g} one way and {matrix[column, row]:g} the other: make it again"
            )
        across[:] = down[:] = (across + down) / 2


def read_kinship(path: str, choose: Choose, options: TableOptions) -> np.ndarray:
    """Return the symmetric float64 matrix of the samples that `choose` picks, in its order."""
    if re.search(r"\.(id|grm\.N\.bin)$", path):
        raise MobsError(f"{path}: this is not the matrix itself: give the .rel or .grm.bin beside it")
    if re.search(r"\.(king|kin0|mdist|dist)(\.bin)?$", without_compression_suffix(path)):
        raise MobsError(f"{path}: this is not a relationship matrix: make one with plink2 --make-rel")
    path, listed = kinship_files(path)
    if listed is None:
        stem = without_compression_suffix(path).removesuffix(".bin")
        if stem.endswith((".rel", ".grm")) and os.path.exists(path):
            raise MobsError(f"{path}: {stem}.id, which lists its samples, is missing: put it beside it")
        with open_table(path, options, again=True) as table:
            samples, matrix = _read_named(table, choose)
    else:
        names = _read_ids(listed, options)
        places = choose(names)
        samples = [names[0][place] for place in places]
        if path.endswith(".bin"):
            matrix = _read_binary(path, listed, len(names[0]), places)
        else:
            with closing(TextFile(path, options.encoding)) as file:
                matrix = _read_unnamed(
                    Delimited(file, options), listed, len(names[0]), places, options.decimal
                )
    _check(path, samples, matrix)
    return matrix


def kinship_in_memory(source: Any, choose: Choose, places: np.ndarray, known: Sequence[str]) -> np.ndarray:
    """Do as `read_kinship` for a DataFrame or an array.

    One without names has a row and a column for each of the `known` samples, of which `places` are wanted.
    """
    frame, table = as_frame(source, "kinship"), Input("kinship")
    matrix, rows, columns = frame_values(frame, table), places, places
    down, across = axis_names(frame.index), axis_names(frame.columns)
    labels = None if isinstance(known, NumberedSamples) else down or across
    if labels:
        rows = columns = choose([labels])
        if down and across and across != down and set(across) == set(down):
            place = {name: column for column, name in enumerate(across)}
            columns = np.array([place[down[row]] for row in rows])
    if matrix.shape != (len(labels or known),) * 2:
        raise MobsError(f"kinship has shape {matrix.shape}: it needs a row for each sample, and a column too")
    matrix = matrix[np.ix_(rows, columns)]
    _check("kinship", [(labels or known)[row] for row in rows], matrix)
    return matrix
