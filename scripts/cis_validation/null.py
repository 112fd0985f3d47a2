"""Check the p-values of genes cut from their genotypes, and the fitted tail against a direct count."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import beta, binom, kstest

from cis_validation.study import DEFAULTS, TRANSFORMS, Chromosome
from mobs_cli.analyses.cis.defaults import PERMUTATIONS
from mobs_cli.analyses.cis.gene_model import GeneModel
from mobs_cli.analyses.cis.permutations import MOST_MISSING, permutation_seed
from mobs_cli.engine.response import Response, prepare_response
from mobs_cli.engine.variants import select_variants
from mobs_cli.plots.canvas import BLUE, DARK, GREY, ORANGE, WIDTH, Picture, canvas
from mobs_cli.stats.association.gene_p import PermutationNull, combined_log_p, log_p_values
from mobs_cli.stats.association.permutations import Permutations
from mobs_cli.stats.association.regressors import Regressors
from mobs_cli.stats.association.window_test import WindowTest
from mobs_cli.stats.null.adjust import skewness

TESTS = ("P_GENE_LINEAR", "P_GENE_MOBS", "P_GENE")
MOVES = ("permuted with covariates", "permuted alone", "moved to a distant window", "permuted, with gaps")
RAW_GENES = 200
FIRST_SEED = 100
"""Nothing was tuned on the seeds from here on."""
RUNS = 4
"""The genes of a run share its permutations, and so its luck. Each scenario is split among this many."""
DIRECT = 100_000
TAIL_LEVELS = (1e-3, 1e-4)


def _moved(study: Chromosome, move: str, rng: np.random.Generator) -> Chromosome:
    if move == MOVES[0]:
        return study.shuffled(rng)
    if move == MOVES[2]:
        distant = np.roll(study.positions.pos, len(study.positions) // 2)
        return replace(study, positions=study.positions.assign(pos=distant))
    values = rng.permuted(study.expression.to_numpy(), axis=1)  # the covariates still follow the genotypes
    if move == MOVES[3]:  # the most gaps that a shared null allows, in the samples with the rarest genotypes
        calls = study.genotypes.to_numpy()
        unusual = np.argsort(-np.abs(calls - calls.mean(axis=1, keepdims=True, dtype=np.float32)).sum(axis=0))
        values[1:, unusual[: int(MOST_MISSING * (len(unusual) - 1 - np.shape(study.covariates)[1]))]] = np.nan
    return replace(study, expression=pd.DataFrame(values, *study.expression.axes))


def _null_p_values(study: Chromosome, transform: str, move: str) -> np.ndarray:
    study = study.spread(len(study.expression) if transform == "rank-normal" else RAW_GENES)
    rng, tables = np.random.default_rng([FIRST_SEED, TRANSFORMS.index(transform), MOVES.index(move)]), []
    for seed, genes in enumerate(
        np.array_split(study.expression.index, 1 if study.tiny else RUNS), FIRST_SEED
    ):
        part = _moved(replace(study, expression=study.expression.loc[genes]), move, rng)
        tables.append(part.cis(transform=transform, seed=seed))
    return pd.concat(tables)[list(TESTS)].dropna().to_numpy().T


def _draw_qq(found: dict[tuple[str, str], np.ndarray], path: Path) -> None:
    with canvas(Picture(str(path), dpi=150), []) as figure:
        figure.set_size_inches(WIDTH, 4.6)
        panels = figure.subplots(len(TRANSFORMS), len(MOVES), sharex=True, sharey=True).ravel()
        for axes, ((transform, moved), p) in zip(panels, found.items(), strict=True):
            rank = np.arange(1, p.shape[1] + 1)
            expected = -np.log10(rank / (len(rank) + 1))
            band = (-np.log10(beta.ppf(edge, rank, rank[::-1])) for edge in (0.025, 0.975))
            axes.fill_between(expected, *band, color=GREY, alpha=0.3, linewidth=0)
            for name, values, colour in zip(TESTS, p, (ORANGE, BLUE, DARK), strict=True):
                axes.plot(expected, -np.log10(np.sort(values)), ".", markersize=4, color=colour, label=name)
            axes.set_title(f"--transform {transform}\n{moved}")
        figure.supylabel("observed -log10 p")
        panels[0].legend(loc="upper left", handletextpad=0, borderaxespad=0)
        figure.supxlabel("expected -log10 p, with its 95% band")


def calibration(study: Chromosome, out: Path) -> pd.DataFrame:
    """Count genes under 0.05 and 0.01. A count may not pass the binomial's 99.9th percentile."""
    found = {(kind, move): _null_p_values(study, kind, move) for kind in TRANSFORMS for move in MOVES}
    _draw_qq(found, out / "calibration.png")
    rows = []
    for (transform, move), tests in found.items():
        for name, p in zip(TESTS, tests, strict=True):
            row, case = (
                {"transform": transform, "genes are": move, "test": name, "genes": len(p)},
                f"{name}, {transform}, {move}",
            )
            for level in (0.05, 0.01):
                count, (low, high) = np.sum(p <= level), binom.interval(0.95, len(p), level)
                row |= {f"under {level}": count, f"range {level}": f"{low:.0f}-{high:.0f}"}
                study.require(count <= binom.ppf(0.999, len(p), level), f"{case}: {count} under {level}")
            uniform = kstest(p, "uniform").pvalue
            study.require(uniform > 0.001, f"{case}: not uniform")
            rows.append(row | {"smallest": p.min(), "Kolmogorov-Smirnov p": uniform})
    return pd.DataFrame(rows)


def _tail_row(study: Chromosome, response: Response) -> dict[str, object]:
    count = 10_000 if study.tiny else DIRECT
    settings = replace(DEFAULTS, transform=response.transform, permutations=count)
    calls = np.ascontiguousarray(study.genotypes[study.near(study.positions.pos[response.gene])])
    variants, model = select_variants(calls, settings.filters), GeneModel(response, settings)
    regressors = Regressors(variants.patterns, response.null.residualiser)
    seed = permutation_seed(settings, response.gene)

    def test_of(order: np.ndarray | slice) -> WindowTest:
        weights = variants.repeats / variants.repeats.sum()
        return WindowTest(model.tests, [model.features[:, order]], regressors, weights)

    direct = test_of(slice(None)).permute(response.null, count, seed, stop_early=False)[0].statistics
    permutations = Permutations(model.tests, model.features, response.null, count, seed)
    weights = np.array([test.weight for test in model.tests])
    ranking = np.argsort(combined_log_p(np.array(list(map(log_p_values, direct))), weights))
    runs = [PermutationNull(model.tests, run) for run in np.split(direct, count // PERMUTATIONS, axis=1)]
    row = {"gene": response.gene, "transform": response.transform, "skewness": round(skewness(response.y), 1)}
    for level in TAIL_LEVELS:
        place = int(ranking[round(level * count) - 1])  # this permutation takes the place of the gene
        batch = next(batch for batch in permutations.batches if place in batch)
        test = test_of(permutations.orders(batch)[place - batch.start])
        fitted = [run.combine(test.log_p(run)) for run in runs if run is not runs[place // PERMUTATIONS]]
        low, middle, high = np.exp(np.quantile(fitted, [0.1, 0.5, 0.9])) / level
        row[f"at {level:g}"] = f"{middle:.1f} ({low:.1f}-{high:.1f})"
        most = (
            30 if np.isfinite(list(test.floors.values())).any() else 4
        )  # a floor is a bound, and may be far more cautious
        study.require(
            1 / 3 < middle < most, f"{response.gene}: the tail at {level:g} is {middle:.2f} of the count"
        )
    return row


def tail(study: Chromosome, out: Path) -> pd.DataFrame:
    """Divide the fitted P_GENE by the direct one, and give the median and 10th to 90th percentile of runs."""
    values = study.expression.T

    def response(gene: str, transform: str) -> Response:
        return prepare_response(gene, values[gene].to_numpy(), study.cohort, transform=transform)

    raw = sorted((response(gene, "none") for gene in values), key=lambda own: skewness(own.y))
    cases = [response(gene, "rank-normal") for gene in study.spread(3).expression.index]
    cases += [raw[int(share * len(raw))] for share in (0.5, 0.9, 0.98)]
    return pd.DataFrame([_tail_row(study, case) for case in cases[: 1 if study.tiny else None]])
