"""Ask whether each signal of a study has the same cause as a GWAS's peak in its window."""

import logging
import os
from collections import Counter, defaultdict
from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mobs_cli.engine.results import GeneTable, as_study, study_prefix
from mobs_cli.errors import MobsError
from mobs_cli.io.gwas import GwasReader, open_gwas
from mobs_cli.io.results.columns import COLOC, FACTORS, LBF, SUFFIXES
from mobs_cli.io.results.lbf import read_lbf
from mobs_cli.io.results.summary import check_stamp
from mobs_cli.io.results.table import NO_TEXT, Row
from mobs_cli.io.tables.cells import some
from mobs_cli.io.tables.reader import TableOptions
from mobs_cli.runtime.output import Outputs
from mobs_cli.runtime.scratch import Extent, Scratch
from mobs_cli.stats.coloc import (
    LOG_ODDS_PRIOR_SD,
    TRAIT_PRIOR_SD,
    ColocPriors,
    hypothesis_probabilities,
    wakefield_log_factors,
)
from mobs_cli.stats.finemap.credible_sets import posterior

log = logging.getLogger(__name__)

GWAS_ROW = np.dtype([("position", np.int64), ("key", np.uint64), ("z", float), ("se", float)])
PIECE_ROWS = 2048
FEWEST_SHARED, FEWEST_SAME_ALLELES = 0.05, 0.5
"""On one genome build, at least these shares of the sparser side's variants match, and of those at a shared
position. Across builds few positions coincide, and about a quarter of those have the same alleles."""
MOST_REPEATED = 0.2
LEAST_COVERED = 0.5
"""R's coloc gives no answer for a signal that is covered less than this."""
SHARED = 0.8
"""The log counts the signals with this PP4."""


def _keys(positions: np.ndarray, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Hash variants by their position and their two alleles, in either order."""
    return pd.util.hash_array(positions) + pd.util.hash_array(one) + pd.util.hash_array(other)


def _unambiguous(rows: pd.DataFrame) -> np.ndarray:
    """Mark one of the rows that are exact copies, and none of the others that share a `key`.

    An insertion and a deletion at one position can have the same two alleles, and can't be told apart.
    """
    kept = ~rows.key.duplicated(keep=False).to_numpy()
    if not kept.all():
        kept[rows[~kept].drop_duplicates().key.drop_duplicates(keep=False).index] = True
    return kept


class _StoredGwas:
    """Keeps a GWAS of any size and order in scratch, in sorted pieces, and gives back any window of it."""

    def __init__(self, gwas: GwasReader, contigs: list[str], scratch: Scratch) -> None:
        self._scratch = scratch
        pieces = defaultdict(list)
        for batch in gwas.batches(contigs):
            positions = batch.POS.to_numpy()
            keys = _keys(positions, batch.ALLELE1.to_numpy(object), batch.ALLELE2.to_numpy(object))
            rows = np.rec.fromarrays([positions, keys, batch.Z, batch.SE], GWAS_ROW).view(np.ndarray)
            for chrom, places in batch.groupby("CHROM").indices.items():
                ordered = rows[places[np.argsort(positions[places], kind="stable")]]
                for piece in np.split(ordered, range(PIECE_ROWS, len(ordered), PIECE_ROWS)):
                    pieces[chrom].append((*piece["position"][[0, -1]], *scratch.put(piece.tobytes())))
        self._pieces = {chrom: np.array(listed) for chrom, listed in pieces.items()}

    def window(self, chrom: str, first: int, last: int) -> pd.DataFrame:
        pieces = self._pieces.get(chrom, np.empty((0, 4), int))
        extents = pieces[(pieces[:, 0] <= last) & (pieces[:, 1] >= first), 2:].tolist()
        rows = np.frombuffer(b"".join(self._scratch.get(Extent(*extent)) for extent in extents), GWAS_ROW)
        return pd.DataFrame(rows[(rows["position"] >= first) & (rows["position"] <= last)])


def _prior_sd(gwas: GwasReader) -> float:
    """Choose the prior SD of the GWAS's effects as R's coloc does."""
    if gwas.is_binary:
        log.info(f"{gwas.name}: the trait is binary, so --prior-sd is {LOG_ODDS_PRIOR_SD}")
        return LOG_ODDS_PRIOR_SD
    if gwas.trait_sd is None:
        log.warning(
            f"{gwas.name}: it has no sample size, so its trait's SD is taken to be 1: if it is not, give "
            f"--prior-sd {TRAIT_PRIOR_SD} times that SD, or {LOG_ODDS_PRIOR_SD} for log odds ratios"
        )
        return TRAIT_PRIOR_SD
    trait_sd = float(f"{gwas.trait_sd:.2g}")  # it is no surer than that, and the log then gives it exactly
    log.info(
        f"{gwas.name}: the trait's SD is about {trait_sd:g}, so --prior-sd is {TRAIT_PRIOR_SD * trait_sd:g}"
    )
    return TRAIT_PRIOR_SD * trait_sd


class _Colocaliser:
    """Compares one gene after another with the GWAS, and counts how well their variants match."""

    def __init__(self, gwas: _StoredGwas, prior_sd: float, priors: ColocPriors) -> None:
        self._gwas, self._prior_sd, self._priors = gwas, prior_sd, priors
        self._counts: Counter[str] = Counter()

    def _match(self, variants: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
        """Return the GWAS's rows in a gene's window, and each of the gene's variants' row, or -1."""
        first, last = map(int, variants.region[0].rpartition(":")[2].split("-"))
        read = self._gwas.window(variants.chromosome[0], first, last)
        gwas, positions = read[_unambiguous(read)], variants.position.to_numpy()
        alleles = np.array([name.upper().rsplit("_", 2)[1:] for name in variants.variant.tolist()], object)
        keys = _keys(positions, *alleles.T)
        places = pd.Index(gwas.key).get_indexer(keys)
        self._counts.update(
            gwas=len(read),
            repeated=len(read.drop_duplicates()) - len(gwas) if len(read) > len(gwas) else 0,
            sparser=min(len(gwas), len(variants)),
            same_position=len(np.intersect1d(positions, gwas.position)),
            same_alleles=len(np.unique(positions[places >= 0])),
        )
        places[~_unambiguous(variants[["variant"]].assign(key=keys))] = -1
        return gwas, places

    def gene_rows(self, signals: pd.DataFrame, variants: pd.DataFrame) -> list[Row]:
        gwas, places = self._match(variants)
        shared, rows = np.flatnonzero(places >= 0), []
        trait = wakefield_log_factors(gwas.z.to_numpy(), gwas.se.to_numpy(), self._prior_sd)
        for gene, number, kind in zip(signals.GENE, signals.SIGNAL, signals.KIND, strict=True):
            factors = variants[FACTORS[number - 1]].to_numpy()
            row = {"GENE": gene, "SIGNAL": number, "KIND": kind, "VARIANTS": len(shared)}
            row["COVERED"] = posterior(factors)[shared].sum()
            if len(shared):
                ours, theirs = factors[shared], trait[places[shared]]
                both = posterior(ours + theirs)
                best = shared[both.argmax()]
                row |= {
                    f"PP{at}": p for at, p in enumerate(hypothesis_probabilities(ours, theirs, self._priors))
                }
                row |= {
                    "CHROM": variants.chromosome[best],
                    "POS": variants.position[best],
                    "VARIANT": variants.variant[best],
                    "PP_VARIANT": both.max(),
                    "GWAS_COVERED": posterior(trait)[places[shared]].sum(),
                }
            rows.append(row)
        return rows

    def check_match(self, name: str, contigs: list[str]) -> None:
        counts = self._counts
        if not counts["gwas"]:
            raise MobsError(
                f"{name}: it has no estimate in any window of the study (on {some(contigs)}): check its "
                "chromosomes' names and its genome build"
            )
        if counts["repeated"] > MOST_REPEATED * counts["gwas"]:
            raise MobsError(f"{name}: it has several estimates for each variant: give one trait and one test")
        if counts["same_position"] < FEWEST_SHARED * counts["sparser"]:
            found = f"only {counts['same_position'] / counts['sparser']:.1%} of positions match the study's"
        elif counts["same_alleles"] < FEWEST_SAME_ALLELES * counts["same_position"]:
            share = counts["same_alleles"] / counts["same_position"]
            found = f"only {share:.1%} of the positions that match the study's have the same alleles"
        else:
            return
        raise MobsError(
            f"{name}: {found}, so it seems to be on another genome build: lift it over to the study's, with "
            "alleles on the forward strand"
        )


def _bayes_factors(study: GeneTable) -> Iterable[tuple[str, pd.DataFrame]]:
    """Give each eGene's rows of the lbf table, once the study is known to have one, and to have alleles."""
    name, stored = study.prefix or "the study", study.summary.get("files", {}).get(LBF.name)
    if not stored and study.lbf is None:
        raise MobsError(f"{name}: it has no {LBF.suffix} table: run `mobs cis` with --independent --sumstats")
    if len(study.signals) and (study.signals.REF == NO_TEXT).all():
        raise MobsError(f"{name}: its variants have no REF and ALT to match: give `mobs cis` their alleles")
    if not stored:
        return (
            (gene, rows.reset_index()) for gene, rows in study.lbf.groupby("molecular_trait_id", sort=False)
        )
    check_stamp(name + LBF.suffix, stored)
    return read_lbf(name + LBF.suffix)


def _log_findings(table: pd.DataFrame, gwas: GwasReader) -> None:
    if gwas.without_estimate:
        log.info(f"{gwas.name}: {gwas.without_estimate:,} rows lack an estimate, and are left out")
    covered = (table.COVERED >= LEAST_COVERED) & (table.GWAS_COVERED >= LEAST_COVERED)
    if names := [f"{gene} {number}" for gene, number in table.loc[~covered, ["GENE", "SIGNAL"]].to_numpy()]:
        log.warning(
            f"for {len(names):,} signals the shared variants hold under half of the signal or of the GWAS's "
            f"peak (see COVERED and GWAS_COVERED), so don't trust their rows: {some(names)}"
        )
    log.info(
        f"{((table.PP4 > SHARED) & covered).sum():,} of {covered.sum():,} covered signals share their cause "
        f"with the GWAS (PP4 over {SHARED})"
    )


def coloc(
    study: str | os.PathLike[str] | GeneTable,
    gwas: str | os.PathLike[str],
    *,
    p1: float = ColocPriors.p1,
    p2: float = ColocPriors.p2,
    p12: float = ColocPriors.p12,
    prior_sd: float | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    tmp_dir: str | None = None,
) -> pd.DataFrame:
    """Colocalise each signal of a finished `mobs cis --independent --sumstats` with a GWAS's file.

    The keywords are the flags of `mobs coloc`, and the result is its table, with a row for each signal.
    """
    if not 0 < p12 <= min(p1, p2) <= max(p1, p2) < 1:
        raise MobsError(
            "--p1, --p2 and --p12 are probabilities above 0: give --p12 no larger than the others"
        )
    if prior_sd is not None and not 0 < prior_sd < np.inf:
        raise MobsError(f"--prior-sd {prior_sd}: give a positive number")
    study = as_study(study)
    factors, options = _bayes_factors(study), TableOptions(encoding, delimiter, decimal)
    contigs, signals = study.signals.CHROM.unique().tolist(), study.signals.groupby("GENE")
    with open_gwas(os.fspath(gwas), options) as reader, closing(Scratch(tmp_dir)) as scratch:
        if not contigs:
            log.warning("the study has no signals, so the table is empty")
            return COLOC.frame([])
        stored = _StoredGwas(reader, contigs, scratch)
        genes = _Colocaliser(stored, prior_sd or _prior_sd(reader), ColocPriors(p1, p2, p12))
        rows = [row for gene, lbf in factors for row in genes.gene_rows(signals.get_group(gene), lbf)]
    genes.check_match(reader.name, contigs)
    _log_findings(table := COLOC.frame(rows), reader)
    return table


def write_coloc(study: str, gwas: str, output: str, config: str | None = None, **flags: Any) -> None:
    """Write the table of `coloc` to a file, which may not be one of the inputs."""
    table = replace(COLOC, suffix=output)
    with Outputs([gwas, config, *(study_prefix(study) + end for end in SUFFIXES)]) as outputs:
        file = outputs.open(output)
        rows = coloc(study, gwas, **flags).astype({"POS": "Int64"})  # a float would lose digits
        lines = table.lines(rows.to_dict("records"))
        file.write(table.encode(table.header() + lines) + table.footer())
