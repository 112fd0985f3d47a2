"""Stream a GWAS's summary statistics, as the GWAS Catalog (GWAS-SSF), plink2 and regenie write them."""

import logging
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from itertools import islice, repeat

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtri_exp

from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.contigs import contig_matcher
from mobs_cli.io.tables.cells import clean, contig_name, is_missing, shown, some
from mobs_cli.io.tables.reader import Table, TableOptions, open_table
from mobs_cli.io.tables.text import Line

log = logging.getLogger(__name__)

HEADINGS = {
    "chrom": ("chromosome", "CHROM", "CHR"),
    "pos": ("base_pair_location", "POS", "GENPOS", "BP", "position"),
    "beta": ("beta",),
    "ratio": ("odds_ratio", "OR", "hazard_ratio"),
    "se": ("standard_error", "SE", "LOG(OR)_SE", "sebeta"),
    "p": ("p_value", "P", "pval"),
    "log_p": ("neg_log_10_p_value", "LOG10P", "LOG10_P", "NEG_LOG10_P"),
    "frequency": ("effect_allele_frequency", "A1FREQ", "A1_FREQ", "EAF", "MAF"),
    "n": ("n", "OBS_CT"),
    "cases": ("N_CASES", "A1FREQ_CASES"),
    "test": ("TEST",),
}
"""These headings name each column, in any case and with any punctuation. The first that is there counts."""
ALLELE_HEADINGS = (
    ("effect_allele", "other_allele"),
    ("ALLELE1", "ALLELE0"),
    ("A1", "OMITTED"),  # plink2's ALT lists all the alleles of a multi-allelic site
    ("A1", "AX"),
    ("ALT", "REF"),
    ("A1", "A2"),
    ("Allele1", "Allele2"),
)
COLUMNS = ("CHROM", "POS", "ALLELE1", "ALLELE2", "Z", "SE", "LOG10_P")
ROWS_AT_ONCE = 20_000
LAST_POSITION = 2**40
CLEAR_Z, Z_TOLERANCE, MOST_AT_ODDS = 2.0, 0.2, 0.5
"""Most z-scores above CLEAR_Z must be within this share of what the p-value implies."""
_NO_ESTIMATE = re.compile(r"(?im)^(#NA|[+-]?inf)$")


def _bare(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


class GwasReader:
    """Gives the rows that test a variant and have an estimate, in batches with the `COLUMNS`.

    Z is the estimate's size over its standard error SE, both on the log scale for a ratio. It has no sign, so
    the alleles have no order. LOG10_P is -log10 of its two-sided normal p-value.
    """

    def __init__(self, table: Table) -> None:
        self._table, self.name = table, table.name
        header = [_bare(heading) for heading in table.header]
        self._columns = {
            role: header.index(found[0])
            for role, headings in HEADINGS.items()
            if (found := [name for name in map(_bare, headings) if name in header])
        }
        for one, other in ALLELE_HEADINGS:
            if _bare(one) in header and _bare(other) in header:
                self._columns |= {"allele1": header.index(_bare(one)), "allele2": header.index(_bare(other))}
                break
        self._check_columns(header)
        table.learn_decimal([self._columns[role] for role in self._columns.keys() - {"chrom", "test"}])
        self._test = self._variant_test()
        self.is_binary = "cases" in self._columns
        """This says whether the effects are log odds ratios, and is final once the rows are read."""
        self.without_estimate = 0
        self._clear = self._at_odds = 0
        self._trait_sds: list[float] = []

    def _check_columns(self, header: Sequence[str]) -> None:
        needed = {
            ("chrom",): "chromosome: name it chromosome or CHROM",
            ("pos",): "position: name it base_pair_location, POS or GENPOS",
            ("allele1",): "two alleles: name them effect_allele and other_allele, or REF and ALT",
            ("beta", "ratio"): "effect: name it beta, odds_ratio or OR",
            ("se", "p", "log_p"): "standard error: name it standard_error or SE",
        }
        for roles, what in needed.items():
            if self._columns.keys().isdisjoint(roles):
                message = f"no column among {some(self._table.header, 20)} holds the {what}"
                raise self._table.error(self._table.header_number, message)
        for column in self._columns.values():
            if header.count(header[column]) > 1:
                message = f"two columns are named {self._table.header[column]}: keep one"
                raise self._table.error(self._table.header_number, message)

    def _variant_test(self) -> str | None:
        """Choose the TEST of the variant itself, as other rows hold covariates and interactions."""
        if "test" not in self._columns:
            return None
        counts = Counter(row[self._columns["test"]].upper() for row in self._table.first)
        tests = [name for name, _ in counts.most_common()]
        test = next((name for name in tests if name.startswith(("ADD", "DOM", "REC", "HET"))), None)
        if tests and test is None:
            raise MobsError(f"{self.name}: its TEST is {some(tests)}: give a GWAS with the additive test ADD")
        if len(tests) > 1:
            log.info(f"{self.name}: only the rows whose TEST is {test} are used")
        return test

    def batches(self, contigs: Collection[str]) -> Iterator[pd.DataFrame]:
        """Read the rows on these contigs, and spell CHROM as they do. The file may be in any order."""

        @cache
        def spelling(name: str) -> str | None:
            key = contig_matcher(contigs, [name := contig_name(name)])
            return next((contig for contig in contigs if key(contig) == key(name)), None)

        rows, columns = self._table.rows(), self._columns
        while lines := list(islice(rows, ROWS_AT_ONCE)):
            cells = self._split(lines)
            chroms = np.array(list(map(spelling, cells[:, columns["chrom"]])), object)
            kept = chroms.astype(bool)
            if self._test:
                kept &= [test.upper() == self._test for test in cells[:, columns["test"]]]
            if kept.any():
                numbers = np.array([line.number for line in lines])[kept].tolist()
                yield self._parsed(_Batch(self._table, columns, numbers, cells[kept]), chroms[kept])
        if self._at_odds > max(MOST_AT_ODDS * self._clear, 5):
            raise MobsError(
                f"{self.name}: its effects and standard errors do not give its p-values: check that beta is "
                "no odds ratio, and that an odds ratio's standard error is that of its logarithm"
            )

    @property
    def trait_sd(self) -> float | None:
        """Return the trait's SD as the rows read so far imply it, or None if they have no sample size."""
        return float(np.median(self._trait_sds)) if self._trait_sds else None

    def _split(self, lines: list[Line]) -> np.ndarray:
        """Return the (rows, columns) cells. Rows with nothing to trim are split at once, for speed."""
        table, texts = self._table, [line.text for line in lines]
        text, gaps = table.delimiter.join(texts), set(map(str.count, texts, repeat(table.delimiter)))
        padding = {'"', "'", " ", "\t", "  "} - {table.delimiter}
        bare = text.isascii() and not any(mark in text for mark in padding)
        if bare and table.is_plain and gaps == {len(table.header) - 1}:
            return np.array(text.split(table.delimiter), object).reshape(len(lines), -1)
        return np.array([list(map(clean, table.cells(line))) for line in lines], object)

    def _parsed(self, batch: "_Batch", chroms: np.ndarray) -> pd.DataFrame:
        positions = batch.numbers("pos")
        batch.refuse("pos", (positions % 1 > 0) | (np.abs(positions) > LAST_POSITION), "is no position")
        z, se = self._estimates(batch)
        self._note_trait_sd(se, batch.numbers("n"), batch.numbers("frequency"))
        columns = (
            chroms,
            np.nan_to_num(positions).astype(np.int64),
            *(batch.alleles(role) for role in ("allele1", "allele2")),
            z,
            se,
            -(log_ndtr(-z) + np.log(2)) / np.log(10),
        )
        usable = (positions > 0) & ~np.isnan(z)
        self.without_estimate += int(np.count_nonzero(~usable))
        return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))[usable]

    def _note_trait_sd(self, se: np.ndarray, n: np.ndarray, frequency: np.ndarray) -> None:
        """Solve se = SD / sqrt(2 n f (1 - f)). Without frequencies, the smallest errors have f near 0.5."""
        heterozygosity = 2 * frequency * (1 - frequency)
        known = (heterozygosity > 0).any()
        variances = se * se * n * (heterozygosity if known else 0.5)
        if (variances := variances[variances > 0]).size:
            self._trait_sds.append(float(np.quantile(variances, 0.5 if known else 0.05)) ** 0.5)

    def _estimates(self, batch: "_Batch") -> tuple[np.ndarray, np.ndarray]:
        """Return each row's |z| and standard error. A missing error is worked out from the p-value."""
        beta, ratio, se = (batch.numbers(role) for role in ("beta", "ratio", "se"))
        batch.refuse("ratio", ratio < 0, "is negative: if the column holds log odds ratios, name it beta")
        batch.refuse("se", se < 0, "is negative: check the column")
        self.is_binary |= bool((ratio > 0).any())
        size = np.abs(np.where(np.isnan(beta), np.log(np.where(ratio > 0, ratio, np.nan)), beta))
        implied, lacking = batch.z_of_p_values(), ~(se > 0)
        batch.refuse("p", lacking & np.isinf(implied), "needs a standard error beside it: fill that in")
        with np.errstate(divide="ignore", invalid="ignore"):
            se = np.where(lacking, size / implied, se)
            se[~(se > 0) | np.isinf(se)] = np.nan
            z = size / se
            clear = ~lacking & np.isfinite(z + implied) & (np.maximum(z, implied) > CLEAR_Z)
            self._at_odds += int(np.count_nonzero(clear & (np.abs(z / implied - 1) > Z_TOLERANCE)))
        self._clear += int(np.count_nonzero(clear))
        return z, se


class _Batch:
    """Holds some rows' cells, and reads them by the role of their column."""

    def __init__(self, table: Table, columns: dict[str, int], lines: list[int], rows: np.ndarray) -> None:
        self._table, self._columns, self._lines, self._rows = table, columns, lines, rows

    def _cells(self, role: str) -> list[str]:
        return self._rows[:, self._columns[role]].tolist()

    def alleles(self, role: str) -> list[str]:
        cells = self._cells(role)
        spelt = {cell: "." if is_missing(cell, among_labels=True) else cell.upper() for cell in set(cells)}
        spelt |= {cell: "T" for cell, allele in spelt.items() if allele == "TRUE"}  # R's reading of T
        return [spelt[cell] for cell in cells]

    def numbers(self, role: str) -> np.ndarray:
        """Read a column, with nan where it is absent, missing or infinite, as a fit that failed may be."""
        if role not in self._columns:
            return np.full(len(self._rows), np.nan)
        cells = self._cells(role)
        if "#" in (text := "\n".join(cells)) or "f" in text:
            cells = _NO_ESTIMATE.sub("NA", text).split("\n")
        return self._table.numbers(cells, self._lines, self._table.header[self._columns[role]])

    def refuse(self, role: str, wrong: np.ndarray, problem: str) -> None:
        if wrong.any():
            row, column = int(wrong.argmax()), self._columns[role]
            message = f"{self._table.header[column]} {shown(self._rows[row, column])} {problem}"
            raise self._table.error(self._lines[row], message)

    def z_of_p_values(self) -> np.ndarray:
        """Return the |z| that gives each row's two-sided p-value."""
        p, log10_p = self.numbers("p"), -np.abs(self.numbers("log_p"))
        self.refuse("p", (p < 0) | (p > 1), "is no p-value: if it is -log10 p, name the column LOG10P")
        with np.errstate(divide="ignore"):
            log10_p = np.where(np.isnan(log10_p), np.log10(p), log10_p)
        for row in np.flatnonzero(np.isinf(log10_p)):  # plink2 writes 1e-400, which is 0 as a float
            digits, _, exponent = self._rows[row, self._columns["p"]].lower().partition("e")
            if exponent and digits.replace(".", "").isdecimal() and float(digits):
                log10_p[row] = np.log10(float(digits)) + int(exponent)
        return -ndtri_exp(log10_p * np.log(10) - np.log(2))


@contextmanager
def open_gwas(path: str, options: TableOptions | None = None) -> Iterator[GwasReader]:
    with open_table(path, options or TableOptions()) as table:
        yield GwasReader(table)


def read_gwas_region(path: str, chrom: str, first: int, last: int) -> pd.DataFrame:
    """Return the GWAS's rows from `first` to `last`, by position, with the `COLUMNS` of `GwasReader`."""
    with open_gwas(path) as gwas:
        parts = [rows[rows.POS.between(first, last)] for rows in gwas.batches([chrom])]
    if not any(map(len, parts)):
        raise MobsError(
            f"{gwas.name}: it has no estimate in {chrom}:{first}-{last}: check its region and genome build"
        )
    return pd.concat(parts).sort_values("POS", kind="stable", ignore_index=True)
