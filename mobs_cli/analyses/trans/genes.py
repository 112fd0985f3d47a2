"""Adjust a run's genes by the null model, and turn them into ranks and features."""

import logging
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from mobs_cli.analyses.trans.job import TransJob, TransSettings
from mobs_cli.engine.baseline.fit import HIGHEST_TIED_SHARE
from mobs_cli.engine.cohort import Cohort
from mobs_cli.engine.response import Response, UnusableResponse, prepare_response
from mobs_cli.engine.study_analysis import TIED
from mobs_cli.errors import MobsError
from mobs_cli.io.tables.expression import Gene
from mobs_cli.runtime.progress import Progress
from mobs_cli.runtime.workers import ordered_map
from mobs_cli.stats.association.pair_inputs import Traits
from mobs_cli.stats.association.pair_statistics import FEWEST_FREE
from mobs_cli.stats.association.pair_tests import NO_TIES, PairTests
from mobs_cli.stats.seeds import gene_rng

log = logging.getLogger(__name__)

GENES_AT_ONCE = 128
MUCH_MISSING = 0.2


@dataclass(frozen=True)
class RankedGenes:
    """Holds the genes that can be tested. The arrays' last axis is the cohort's samples."""

    genes: list[Gene]
    """They no longer hold their values."""
    shared: Response
    """This serves for them all, as each is its `y` in another order."""
    tests: PairTests
    ranks: np.ndarray
    linear: np.ndarray
    """BETA is measured on these. They are NaN where the gene has no value."""
    normal_scores: np.ndarray
    """SLOPE is measured on these."""
    heritability: np.ndarray
    ties: np.ndarray
    """These (genes, 3) numbers are those of `PairTests.averaged_features`."""
    tie_powers: list[np.ndarray | None]
    features: np.ndarray
    """These are (features, genes + permutations, samples)."""

    def traits(self, genes: np.ndarray) -> Traits:
        """Give the pair statistics these genes, which may repeat."""
        linear, ranks = self.linear[genes], self.ranks[genes]
        adjusted = self.shared.null.scores[ranks]
        for row in np.flatnonzero(np.isnan(linear).any(axis=1)):
            present = ~np.isnan(linear[row])
            adjusted[row] = np.nan
            adjusted[row, present] = ndtri((ranks[row, present].argsort().argsort() + 0.5) / present.sum())
        return Traits(
            adjusted,
            self.shared.null,
            linear,
            self.normal_scores[genes],
            heritability=self.heritability[genes],
            tie_powers=[self.tie_powers[gene] for gene in genes],
        )


class _AdjustedGene(NamedTuple):
    """This holds one gene's rows of `RankedGenes`, and the null model's warnings."""

    ranks: np.ndarray
    linear: np.ndarray
    normal_scores: np.ndarray
    heritability: float
    tie_powers: np.ndarray | None
    averaged: tuple[np.ndarray, np.ndarray] | None
    """A gene with several tie-breaks has its features and its ties. The others' features are made in bulk."""
    warnings: list[str]


def shared_response(cohort: Cohort, transform: str, seed: int) -> Response:
    """Adjust random values, which then stand for every gene."""
    noise = gene_rng(seed, "", "shared").random(len(cohort.samples))
    return prepare_response("all genes", noise, cohort, transform=transform, seed=seed)


def filled_ranks(
    y: np.ndarray, present: np.ndarray, shared: Response, rng: np.random.Generator
) -> np.ndarray:
    """Rank all the samples, for a gene that has values `y` in those `present`.

    The others are put among them at random, within their strata. That adds noise, but no bias: with no
    effect, every order is as likely as for a whole gene, so the shared tails and permutations stay right.
    """
    strata = np.zeros(len(present), int) if shared.cohort.strata is None else shared.cohort.strata
    keys = rng.random(len(present))
    drawn, groups = keys[present], strata[present]
    keys[np.flatnonzero(present)[np.lexsort((y, groups))]] = drawn[np.lexsort((drawn, groups))]
    ranks = np.empty(len(present), np.int32)
    ranks[np.lexsort((keys, strata))] = np.argsort(np.argsort(shared.y))[np.lexsort((shared.y, strata))]
    return ranks


def _adjust(gene: Gene, shared: Response, tests: PairTests, settings: TransSettings) -> _AdjustedGene:
    if settings.min_distance and gene.anchor is None:
        raise UnusableResponse(
            f"gene {gene.id} has no position: add it, or give --min-distance 0", "no_position"
        )
    seed = settings.fit.seed
    response = prepare_response(gene.id, gene.values, shared.cohort, transform=settings.transform, seed=seed)
    present = ~np.isnan(gene.values)

    def padded(values: np.ndarray | None) -> np.ndarray:
        assert values is not None
        whole = np.full((*values.shape[:-1], len(present)), np.nan, values.dtype)
        whole[..., present] = values
        return whole

    ranks = response.y.argsort().argsort()[None] if response.tie_ranks is None else response.tie_ranks
    if not present.all():
        ranks = np.array(
            [filled_ranks(y, present, shared, gene_rng(seed, gene.id, "missing")) for y in ranks]
        )
    powers = response.tie_powers()
    return _AdjustedGene(
        ranks[0],
        padded(response.linear_response()),
        padded(response.normal_scores),
        response.adjustments.get("heritability") or 0.0,
        None if powers is None else np.nan_to_num(padded(powers)),
        tests.averaged_features(ranks) if len(ranks) > 1 else None,
        response.warnings + [TIED] * (response.tied_share > HIGHEST_TIED_SHARE),
    )


def rank_genes(
    job: TransJob, genes: Sequence[Gene], cohort: Cohort
) -> tuple[RankedGenes, dict[str, str], dict[str, list[str]]]:
    """Adjust and rank the genes. Also say, by ID, why any are skipped, and list the genes of each warning."""
    settings, n = job.settings, len(cohort.samples)
    null = cohort.null_model(settings.transform)
    if n - null.basis.shape[1] < FEWEST_FREE:
        raise MobsError(
            f"{job.name('expression')}: {n} samples are too few for {null.basis.shape[1] - 1} covariates: "
            f"`trans` needs {FEWEST_FREE + 1} more samples than covariates"
        )
    shared = shared_response(cohort, settings.transform, settings.fit.seed)
    tests = PairTests(shared.y, null, settings.tests)

    def work(start: int) -> tuple[dict[int, _AdjustedGene], dict[int, tuple[str, str]], np.ndarray]:
        adjusted, unusable = {}, {}
        for row in range(start, min(start + GENES_AT_ONCE, len(genes))):
            try:
                adjusted[row] = _adjust(genes[row], shared, tests, settings)
            except UnusableResponse as error:
                unusable[row] = error.reason, str(error)
        ranks = np.array([gene.ranks for gene in adjusted.values()], np.int32).reshape(-1, n)
        return adjusted, unusable, tests.features(ranks)

    ranks, (linear, scores) = np.empty((len(genes), n), np.int32), np.empty((2, len(genes), n))
    heritability, ties = np.empty(len(genes)), np.tile(NO_TIES, (len(genes), 1))
    tie_powers: list[np.ndarray | None] = []
    features = np.empty((tests.feature_count, len(genes) + settings.permutations, n), np.int16)
    kept: list[Gene] = []
    skipped: dict[int, tuple[str, str]] = {}
    warned = defaultdict(list)
    starts = range(0, len(genes), GENES_AT_ONCE)
    with ordered_map(work, starts, job.threads) as results, Progress("adjusting", "genes") as progress:
        for adjusted, unusable, some_features in results:
            features[:, len(kept) : len(kept) + len(adjusted)] = some_features
            for place, (row, gene) in enumerate(adjusted.items(), len(kept)):
                ranks[place], linear[place], scores[place], heritability[place] = gene[:4]
                if gene.averaged:
                    features[:, place], ties[place] = gene.averaged
                tie_powers.append(gene.tie_powers)
                kept.append(replace(genes[row], values=np.empty(0)))
                for warning in gene.warnings:
                    warned[warning].append(genes[row].id)
            skipped |= unusable
            progress.advance(len(adjusted) + len(unusable), (len(kept) + len(skipped)) / len(genes))
        rng, in_order = gene_rng(settings.fit.seed, "", "permutations"), np.argsort(np.argsort(shared.y))
        count, end = len(kept), len(kept) + settings.permutations
        for start in range(count, end, GENES_AT_ONCE):
            orders = null.permutations(min(GENES_AT_ONCE, end - start), rng)
            features[:, start : start + len(orders)] = tests.features(in_order[orders])

    if not kept:
        reason = Counter(reason for reason, _ in skipped.values()).most_common(1)[0][0]
        cure = next(message for other, message in skipped.values() if other == reason)
        raise MobsError(f"{job.name('expression')}: no gene could be tested ({reason}): {cure}")
    if message := next((message for reason, message in skipped.values() if reason == "bad_value"), None):
        log.warning(message)
    absent = np.isnan(linear[:count]).mean(axis=1)
    if names := [gene.id for gene, share in zip(kept, absent, strict=True) if share > MUCH_MISSING]:
        cure = "run those that lack the same samples apart, with --genes"
        warned[f"over {MUCH_MISSING:.0%} of the samples have no value, which costs power: {cure}"] = names
    ranked = RankedGenes(
        kept,
        shared,
        tests,
        ranks[:count],
        linear[:count],
        scores[:count],
        heritability[:count],
        ties[:count],
        tie_powers,
        features[:, :end],
    )
    return ranked, {genes[row].id: reason for row, (reason, _) in skipped.items()}, dict(warned)
