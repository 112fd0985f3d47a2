"""What `fit-baseline` reads before it knows the cohort: genes, typed columns, or an object's long table."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from mobs_cli.data.cohort import Cohort
from mobs_cli.data.cohort_files import CohortFiles
from mobs_cli.data.column_types import declared_kinds, typed_column
from mobs_cli.data.objects import object_response, with_values
from mobs_cli.data.response import Response, prepare_response
from mobs_cli.errors import MobsError
from mobs_cli.formats.tables.cells import clean, some
from mobs_cli.formats.tables.expression import Expression, Gene, open_expression
from mobs_cli.formats.tables.labelled import read_labelled
from mobs_cli.formats.tables.long import LongTable, read_long_table
from mobs_cli.model.mixture.families import family_named
from mobs_cli.runtime.output import input_name

log = logging.getLogger(__name__)


def has_types(family: str) -> bool:
    """Whether each column of the family's response has a type of its own."""
    return family_named(family).column_kind is None


@dataclass(frozen=True)
class ResponseForm:
    """The flags `--type`, `--object` and `--coordinates`."""

    types: Mapping[str, str] = field(default_factory=dict)
    object: str | None = None
    coordinates: int | None = None

    def check(self, family: str) -> None:
        kind = family_named(family).column_kind
        if self.types and kind is not None:
            raise MobsError("--type describes a column of a mixed response: add --family mixed")
        if self.coordinates is not None and not self.object:
            raise MobsError("--coordinates applies to a curve, graph or landmarks: add --object")
        if self.object and kind != "continuous":
            raise MobsError(f"--object {self.object} has Gaussian coordinates: drop --family {family}")


@dataclass(frozen=True)
class MeasuredGenes:
    samples: list[str]
    genes: list[Gene]
    words: Sequence[np.ndarray] = ()
    """With `kinds`, only for a family whose columns each have a type."""
    kinds: Sequence[str | None] = ()

    @property
    def present(self) -> np.ndarray:
        """Which samples have every value."""
        gaps = np.isnan([gene.values for gene in self.genes])
        return (gaps & (np.array(self.words) == "") if self.words else gaps).sum(axis=0) == 0

    def response(
        self, places: np.ndarray, cohort: Cohort, family: str, transform: str, seed: int
    ) -> Response:
        """For the cohort, whose samples are at these `places`."""
        values, columns = np.column_stack([gene.values[places] for gene in self.genes]), []
        for at, (gene, words, kind) in enumerate(zip(self.genes, self.words, self.kinds, strict=False)):
            values[:, at], column = typed_column(gene.id, values[:, at], words[places], kind, cohort.samples)
            columns.append(column)
            levels = f" ({some(column.levels, 6)})" if column.levels else ""
            log.info(f"{gene.id} is of type {column.kind}{levels}{'' if kind else ', as detected'}")
        name = "+".join(gene.id for gene in self.genes)
        response = prepare_response(name, values, cohort, family, transform, seed, columns)
        return replace(response, chrom=self.genes[0].chrom, position=self.genes[0].anchor)


@dataclass(frozen=True)
class MeasuredObjects:
    table: LongTable
    kind: str
    coordinates: int | None

    @property
    def samples(self) -> list[str]:
        return self.table.samples

    @property
    def present(self) -> np.ndarray:
        return with_values(self.table, self.kind)

    def response(
        self, places: np.ndarray, cohort: Cohort, family: str, transform: str, seed: int
    ) -> Response:
        return object_response(self.table.take(places), self.kind, self.coordinates, cohort, transform, seed)


def _check_files(typed: Sequence[str], family: str, form: ResponseForm, files: CohortFiles) -> None:
    if files.expression_pcs and (form.object or has_types(family)):
        raise MobsError("--expression-pcs needs a plain table of all genes: give the PCs in --covariates")
    if not form.object:
        return
    refused = {
        "--size-factors": files.size_factors,
        "--layout": files.table_options.layout,
        "--gene": typed and form.object != "curve",
        "a second --gene": len(typed) > 1,
    }
    for flag, given in refused.items():
        if given:
            raise MobsError(f"--object {form.object} reads one long table, and can't take {flag}: drop it")


def _without_plink_zeros(gene: Gene, kind: str | None, path: str) -> Gene:
    """PLINK writes a control as 1, a case as 2, and an unknown status as 0."""
    if kind not in (None, "binary") or set(gene.values[~np.isnan(gene.values)]) != {0, 1, 2}:
        return gene
    log.warning(f"{path}: 0 in {gene.id} is read as missing, as in PLINK: if it is a value, give --type")
    return replace(gene, values=np.where(gene.values == 0, np.nan, gene.values))


@contextmanager
def open_measurements(
    path: str, typed: Sequence[str], family: str, form: ResponseForm, files: CohortFiles
) -> Iterator[tuple[MeasuredGenes | MeasuredObjects, Expression | None]]:
    """What was measured, and a plain expression table, which stays open for its PCs."""
    form.check(family)
    _check_files(typed, family, form, files)
    typed, options, name = [clean(gene) for gene in typed], files.table_options, input_name(path)

    def report(samples: list[str], genes: list[Gene], layout: str) -> None:
        log.info(f"{name}: read as {layout}, with {len(samples):,} samples")
        if len(set(ids := [gene.id for gene in genes])) < len(ids):
            raise MobsError(f"{path}: --gene names {max(ids, key=ids.count)} twice: give each gene once")

    if form.object:
        yield (
            MeasuredObjects(
                read_long_table(path, form.object, typed, options), form.object, form.coordinates
            ),
            None,
        )
    elif has_types(family):
        samples, genes, words, layout = read_labelled(path, typed, options)
        report(samples, genes, layout)
        kinds = declared_kinds([(gene.id, gene.name or gene.id) for gene in genes], form.types)
        if layout == "plink":
            genes = [_without_plink_zeros(gene, kind, name) for gene, kind in zip(genes, kinds, strict=True)]
        yield MeasuredGenes(samples, genes, words, kinds), None
    else:
        with open_expression(path, options, typed, bool(files.expression_pcs)) as table:
            genes = table.pick(typed)
            report(table.samples, genes, table.layout)
            yield MeasuredGenes(table.samples, genes), table
