"""Reads any table of genes and variants, such as the results of tensorQTL, QTLtools or MatrixEQTL."""

import logging
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from mobs_cli.errors import MobsError
from mobs_cli.io.tables.cells import Numbers, clean, contig_name, shown, some
from mobs_cli.io.tables.headings import key
from mobs_cli.io.tables.reader import TableOptions, open_table

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)

KINDS = ("mean", "variance", "shape")
HEADINGS = {
    "phenotype": "phenotype(id)?|pheid|moleculartraitid",
    "gene": "(ensembl)?gene(id)? (feature|probe|transcript|trait)(id)?|pid gene(name|symbol)",
    "id": "(variant|var|snp|marker)(id|name)?|sid id rs(id)?",
    "chrom": "(variant|var|snp)(chr|chrom|chromosome) chr|chrom|chromosome",
    "position": "(variant|var|snp)(pos|position|from) pos|position|bp|basepairlocation",
    "effect_allele": "(effect|assessed|tested)allele|ea|a1 alt(allele)?",
    "other_allele": "(other|noneffect)allele|nea|oa|a2 ref(allele)?",
    "ref": "ref(allele)?",
    "alt": "alt(allele)?",
    "kind": "kind",
    "slope": "slope beta|b|effect(size)?",
    "slope_se": "slopese se|betase|sebeta|stderr|standarderror",
    "beta_var": "betavar",
    "se_var": "sevar",
    "dominance": "dominance",
    "in_mobs": "plinear|psignal",
    "q_value": "qval(ue)?|fdr",
}
"""Gives each role the patterns of its headings' `key`s. Spaces part them, and the first that fits wins."""
_NUMERIC = ("position", "slope", "slope_se", "beta_var", "se_var", "dominance", "q_value")
_PLAIN_SLOPE = 2
"""A change of the mean whose slope has a smaller z-score was found by comparing the three genotypes."""
_NO_NAME = {"", ".", "NA", "N/A", "#N/A", "NaN", "nan"}
_WITH_ALLELES = re.compile(r"(?i)(.+?)[:_-](\d+)[:_-]([ACGTN]+)[:_/>-]([ACGTN]+)(?:_b3\d)?")
_PLACE = re.compile(r"(?i)(chr\w+?|\d\d?|[XY]|MT)[:_](\d+)")


@dataclass(frozen=True)
class Pair:
    """Describes a gene, a variant and their estimates. What the table lacks is None or nan."""

    gene: str
    phenotype: str
    """Names the row of the expression table, which is the gene unless that is a group."""
    id: str | None
    chrom: str | None
    position: int | None
    ref: str | None
    alt: str | None
    """Is the allele whose copies the estimates count."""
    kind: str
    slope: float
    slope_se: float
    beta_var: float
    se_var: float
    dominant: bool = False
    """Says that mobs found the genotypes' means to differ in a way that the slope does not show."""


def _find_columns(header: Sequence[str], name: str) -> dict[str, int]:
    """Return the place of each role's column, for the roles that the table has."""
    keys, columns = [key(heading) for heading in header], {}
    for role, choices in HEADINGS.items():
        for pattern in choices.split():
            if places := [place for place, text in enumerate(keys) if re.fullmatch(pattern, text)]:
                columns[role] = places[0]
                break
    if "gene" not in columns and "phenotype" not in columns:
        raise MobsError(f"{name}: no column names the genes (it has {some(header, 6)}): call one GENE")
    if "id" not in columns and not {"chrom", "position"} <= columns.keys():
        raise MobsError(
            f"{name}: no column names the variants (it has {some(header, 6)}): call one ID, or give CHROM "
            "and POS"
        )
    if "slope" not in keys and "in_mobs" in columns:  # an older run's BETA is in another unit
        columns = {role: place for role, place in columns.items() if role not in ("slope", "slope_se")}
    return columns


def _site(row: dict[str, Any], where: str) -> tuple[str | None, int | None, str | None, str | None]:
    """Return CHROM, POS, REF and ALT. Where the columns give none, an ID like chr1_100_A_G_b38 may."""
    name = row.get("id") or ""
    spelled = _WITH_ALLELES.fullmatch(name) or _PLACE.fullmatch(name)
    chrom, position, *alleles = spelled.groups() if spelled else (None, None)
    if row.get("chrom") and not math.isnan(given := row.get("position", math.nan)):
        if given < 0 or given % 1:
            raise MobsError(f"{where}: {given} is not a position: write a whole number")
        chrom, position = contig_name(row["chrom"]), given
    if effect := row.get("effect_allele"):
        # plink2's A1 may be either of REF and ALT.
        others = (row.get("other_allele"), row.get("ref"), row.get("alt"), *alleles)
        alleles = [next((one for one in others if one and one.upper() != effect.upper()), None), effect]
    if position is None and not name:
        raise MobsError(f"{where}: the row has no variant: give its ID or position, or remove the row")
    ref, alt = (allele and allele.upper() for allele in alleles or (None, None))
    return chrom, None if position is None else int(position), ref, alt


def _pair(row: dict[str, Any], where: str) -> Pair:
    gene = row.get("gene") or row.get("phenotype")
    if not gene:
        raise MobsError(f"{where}: the row has no gene: name it, or remove the row")
    kind = (row.get("kind") or KINDS[0]).lower()
    if kind != "none" and not set(kind.split("+")) <= set(KINDS):
        raise MobsError(f"{where}: KIND is {shown(kind)}: write mean, variance or shape, or join them with +")
    slope, error, beta_var, se_var = (
        row.get(role, math.nan) for role in ("slope", "slope_se", "beta_var", "se_var")
    )
    dominant = "in_mobs" in row and "mean" in kind and abs(slope) < _PLAIN_SLOPE * error
    if not math.isnan(row.get("dominance", math.nan)):
        dominant, error = True, math.nan  # a slope that was fitted beside dominance is not to be pooled
    phenotype, site = row.get("phenotype") or gene, _site(row, where)
    return Pair(gene, phenotype, row.get("id"), *site, kind, slope, error, beta_var, se_var, dominant)


def _pairs(
    name: str,
    header: Sequence[str],
    cells: Callable[[int], list[str]],
    numbers: Callable[[int], np.ndarray],
    places: Sequence[str],
) -> list[Pair]:
    """Build the pairs from a table whose columns `cells` and `numbers` give. `places` name its rows."""
    columns: dict[str, list[Any]] = {
        role: numbers(column).tolist()
        if role in _NUMERIC
        else [None if role != "gene" and cell in _NO_NAME else cell for cell in cells(column)]
        for role, column in _find_columns(header, name).items()
    }
    if not places:
        raise MobsError(f"{name}: the table lists no pairs: check the step that wrote it")
    if weak := sum(q > 0.05 for q in columns.get("q_value", ())):
        log.warning(
            f"{name}: {weak:,} of {len(places):,} rows have a q-value over 0.05, and are tested too: "
            "remove them if they are not discoveries"
        )
    return [
        _pair({role: values[row] for role, values in columns.items()}, f"{name}: {place}")
        for row, place in enumerate(places)
    ]


def read_pairs(path: str, options: TableOptions) -> list[Pair]:
    """Read a pair from each row of a text table."""
    with open_table(path, options) as table:
        rows = [(line.number, [clean(cell) for cell in table.cells(line)]) for line in table.rows()]
        lines, found = [number for number, _ in rows], _find_columns(table.header, table.name)
        table.learn_decimal([found[role] for role in _NUMERIC[1:] if role in found])

        def cells(column: int) -> list[str]:
            return [row[column] for _, row in rows]

        def numbers(column: int) -> np.ndarray:
            return table.numbers(cells(column), lines, table.header[column])

        return _pairs(table.name, table.header, cells, numbers, [f"line {line}" for line in lines])


def frame_pairs(frame: "pd.DataFrame", name: str) -> list[Pair]:
    """Read a pair from each row of a DataFrame. A named index counts as a column."""
    if any(level and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index()
    header, places = list(map(str, frame.columns)), [f"row {row + 1}" for row in range(len(frame))]

    def cells(column: int) -> list[str]:
        values = frame.iloc[:, column]
        return [clean(str(value)) for value in values.astype(object).where(values.notna(), "").tolist()]

    def numbers(column: int) -> np.ndarray:
        return Numbers("point", False).parse(
            cells(column), lambda row: f"{name}: {places[row]}, {header[column]}"
        )

    return _pairs(name, header, cells, numbers, places)
