"""Reads long tables, with a row for each point of a curve, edge of a graph, or landmark of a shape."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from mobs_cli import limits
from mobs_cli.errors import MobsError
from mobs_cli.io.tables.cells import clean, is_number, some
from mobs_cli.io.tables.genes import resolve_ids, several_genes, unversioned
from mobs_cli.io.tables.headings import key, kind
from mobs_cli.io.tables.layouts import is_unnamed
from mobs_cli.io.tables.margins import rows_without_totals
from mobs_cli.io.tables.reader import Table, TableOptions, open_table

ROWS_AT_ONCE = 20_000
MOST_ROWS = 50_000_000
_NODE = "(node|gene|vertex|region)"
# For each object, what its columns hold, in their usual order, and the headings that each goes by.
HEADINGS = {
    "curve": {
        "time": "x|t|time(point)?|dose|day|hour|minute|week|age|conc(entration)?|pseudotime",
        "value": "y|value|expr(ession)?|response|level",
    },
    "graph": {
        "node1": f"{_NODE}[1ai]|from|source|[aiu]",
        "node2": f"{_NODE}[2bj]|to|target|[bjv]",
        "weight": "weight|w|value|r|cor(r|relation)?|strength",
    },
    "landmarks": {"landmark": "(landmark|point|lm)(id|name)?", "x": "x", "y": "y", "z": "z"},
}
OPTIONAL, NAMES = ("weight", "z"), ("node1", "node2", "landmark")


@dataclass(frozen=True)
class LongTable:
    path: str
    """Names the table in messages."""
    name: str
    """Names the gene, or else the kind of object."""
    samples: list[str]
    parts: list[str]
    """Names the nodes or landmarks."""
    codes: np.ndarray
    """Holds (rows, 1 to 3) places: each row's in `samples`, then its nodes' or landmark's in `parts`."""
    numbers: np.ndarray
    """Holds (rows, 0 to 3) numbers: time and value, any weight, or coordinates. NaN is missing."""
    lines: np.ndarray

    def take(self, places: np.ndarray) -> "LongTable":
        """Keep the rows of the samples at these places, which are numbered in that order."""
        renumbered = np.full(len(self.samples), -1)
        renumbered[places] = np.arange(len(places))
        codes = np.column_stack([renumbered[self.codes[:, 0]], self.codes[:, 1:]])
        kept, samples = codes[:, 0] >= 0, [self.samples[place] for place in places]
        return LongTable(
            self.path, self.name, samples, self.parts, codes[kept], self.numbers[kept], self.lines[kept]
        )


def _roles(table: Table, shape: str, typed: Sequence[str]) -> dict[str, int]:
    """Find each column's place by what it holds: by its heading, or else by the order of the unknown ones."""
    headings, header = HEADINGS[shape], table.header
    usual = ["sample", *headings]
    wanted = " ".join(f"[{role}]" if role in OPTIONAL else role for role in usual)
    if any(row[0] == header[0] for row in table.first) or all(map(is_number, header[-2:])):
        if not len(usual) - (usual[-1] in OPTIONAL) <= len(header) <= len(usual):
            raise table.error(table.header_number, f"the table has no header: add one, such as `{wanted}`")
        table.name_columns(header := usual[: len(header)])
    found: dict[str, int] = {}
    if shape == "curve" and typed:  # a column for each gene
        places = [at for at, name in enumerate(header) if typed[0] in (name, unversioned(name))]
        found = {"value": places[0]} if len(places) == 1 else {}
    for role, pattern in headings.items():
        places = [at for at, name in enumerate(header) if re.fullmatch(pattern, key(name))]
        if len(places) == 1:
            found.setdefault(role, places[0])
    for role, kinds in (("sample", ("iid", "sample", "id")), ("gene", ("gene",) * (shape == "curve"))):
        places = [at for one in kinds for at, name in enumerate(header) if kind(name) == one]
        if places := [at for at in places if at not in found.values()]:
            found[role] = places[0]
    unknown = [at for at, name in enumerate(header) if at not in found.values() and kind(name) != "fid"]
    # A further column is taken for a weight or a z only if it holds numbers, and x and y aren't named.
    extra = bool(unknown) and any(is_number(row[unknown[-1]]) for row in table.first) and "y" not in found
    lacking = [role for role in usual if role not in found and (extra or role not in OPTIONAL)]
    if len(unknown) < len(lacking) and lacking[-1] in OPTIONAL:
        lacking.pop()
    if lacking and len(unknown) != len(lacking):
        choose = ", or choose a gene's column with --gene" * (lacking == ["value"] and len(unknown) > 1)
        raise table.error(
            table.header_number,
            f"no column is known as {lacking[0]} among {some(header, 8)}: for --object {shape}, give a long "
            f"table with the columns `{wanted}`{choose}",
        )
    found |= zip(lacking, unknown, strict=False)
    table.file.say(
        "read as a long table: " + ", ".join(f"{r} from {header[found[r]]}" for r in usual if r in found)
    )
    if unused := [name for at, name in enumerate(header) if at not in found.values()]:
        table.file.say(f"these columns are not used: {some(unused, 10)}")
    return found


def _chosen_rows(
    table: Table, gene_column: int | None, typed: Sequence[str], genes: dict[str, None]
) -> Iterator[tuple[int, list[str]]]:
    """Yield the line numbers and cells of the chosen gene's rows, and gather all the IDs in `genes`."""
    for row in rows_without_totals(table):
        cells = table.cells(row)
        if gene_column is not None:
            genes.setdefault(gene := clean(cells[gene_column]))
            if not typed and len(genes) > 1:
                raise several_genes(table.name, list(genes))
            if typed and typed[0] not in (gene, unversioned(gene)):
                continue
        yield row.number, cells


def _coded(
    table: Table, cells: list[str], lines: Sequence[int], column: int, known: dict[str, int]
) -> list[int]:
    """Return each name's place in `known`, which grows."""
    names = [clean(cell) for cell in cells]
    if "" in names:
        raise table.error(
            lines[names.index("")], f"column {table.header[column]} is empty: fill in every row"
        )
    return [known.setdefault(name, len(known)) for name in names]


def _name(table: Table, shape: str, roles: dict[str, int], typed: Sequence[str], genes: Sequence[str]) -> str:
    if "gene" in roles:
        return resolve_ids(typed or genes, genes, table.name)[0]
    if shape != "curve":
        return shape
    heading = table.header[roles["value"]]
    if is_unnamed(heading):
        return typed[0] if typed else shape
    return resolve_ids(typed or [heading], [heading], table.name)[0]


def read_long_table(path: str, shape: str, typed: Sequence[str], options: TableOptions) -> LongTable:
    """Read a table of `shape`, one of OBJECT_KINDS. `typed` may name the gene whose curves are wanted."""
    samples: dict[str, int] = {}
    parts: dict[str, int] = {}
    genes: dict[str, None] = {}
    codes, numbers, lines = [], [], list[int]()
    with open_table(path, options) as table:
        roles = _roles(table, shape, typed)
        named = [(roles["sample"], samples), *((roles[role], parts) for role in NAMES if role in roles)]
        numeric = [roles[role] for role in HEADINGS[shape] if role in roles and role not in NAMES]
        table.learn_decimal(numeric)
        rows = _chosen_rows(table, roles.get("gene"), typed, genes)
        while batch := list(islice(rows, ROWS_AT_ONCE)):
            at = [line for line, _ in batch]
            columns = {c: [cells[c] for _, cells in batch] for c in roles.values()}
            codes.append(np.array([_coded(table, columns[c], at, c, known) for c, known in named]))
            values = [table.numbers(columns[c], at, table.header[c]) for c in numeric]
            numbers.append(np.reshape(values, (len(numeric), len(batch))))
            lines += at
            if len(lines) > MOST_ROWS or len(samples) > limits.MAX_SAMPLES:
                raise table.error(
                    at[-1], f"more than {MOST_ROWS:,} rows or {limits.MAX_SAMPLES:,} samples: use fewer"
                )
        if not lines and not genes:
            raise MobsError(f"{table.name}: the table has no rows: check that it is whole")
        name = _name(table, shape, roles, typed, list(genes))
    return LongTable(
        table.name,
        name,
        list(samples),
        list(parts),
        np.hstack(codes).T,
        np.hstack(numbers).T,
        np.array(lines),
    )
