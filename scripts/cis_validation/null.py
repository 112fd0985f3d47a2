"""Are the p-values honest? Permuted expression, and the fitted tail against direct permutations."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import beta, binom, kstest

from cis_validation.study import DEFAULTS, Study, shuffled
from mobs_cli.baseline.fit import fit_response, gene_rng
from mobs_cli.cis.gene import gene_p_values, window_test
from mobs_cli.data.response import prepare_response
from mobs_cli.data.variants import select_variants
from mobs_cli.formats.tables.expression import Gene
from mobs_cli.model.association.gene_p import gene_log_p
from mobs_cli.model.null.adjust import skewness
from mobs_cli.plots.canvas import BLUE, DARK, GREY, ORANGE, WIDTH, Picture, canvas

REACH = 250_000
TESTS = ("P_GENE_LINEAR", "P_GENE_MOBS", "P_GENE")
SCENARIOS = [
    (transform, moved) for transform in ("rank-normal", "none") for moved in ("with covariates", "alone")
]
DIRECT = 100_000
TAIL_LEVELS = (3e-3, 1e-3, 3e-4, 1e-4)


def _null_p_values(study: Study, transform: str, moved: str) -> np.ndarray:
    def work(gene: Gene) -> list[float]:
        rng, window = gene_rng(0, gene.id, f"{transform} {moved}"), study.window(gene, REACH)
        if moved == "alone":  # the covariates keep their ties to the genotypes
            gene = replace(gene, values=rng.permutation(gene.values))
        else:
            window = shuffled(window, rng)
        baseline = fit_response(
            prepare_response(gene.id, gene.values, study.cohort, transform=transform), DEFAULTS.fit
        )
        variants = select_variants(window.calls, DEFAULTS.filters)
        return gene_p_values(baseline, variants, np.ones(len(window.sites)), DEFAULTS)

    return np.array(
        list(study.map(work, [gene for gene in study.genes if study.window(gene, REACH).sites]))
    ).T


def _draw_qq(found: dict[tuple[str, str], np.ndarray], path: Path) -> None:
    with canvas(Picture(str(path), dpi=150), []) as figure:
        figure.set_size_inches(WIDTH, 2.3)
        panels = figure.subplots(1, len(found), sharey=True)
        for axes, ((transform, moved), p) in zip(panels, found.items(), strict=True):
            rank = np.arange(1, p.shape[1] + 1)
            expected = -np.log10(rank / (len(rank) + 1))
            band = (-np.log10(beta.ppf(edge, rank, rank[::-1])) for edge in (0.025, 0.975))
            axes.fill_between(expected, *band, color=GREY, alpha=0.3, linewidth=0)
            for name, values, colour in zip(TESTS, p, (ORANGE, BLUE, DARK), strict=True):
                axes.plot(expected, -np.log10(np.sort(values)), ".", markersize=4, color=colour, label=name)
            axes.set_title(f"--transform {transform}\npermuted {moved}")
        panels[0].set_ylabel("observed -log10 p")
        panels[0].legend(loc="upper left", handletextpad=0, borderaxespad=0)
        figure.supxlabel("expected -log10 p, with its 95% band")


def calibration(study: Study, out: Path) -> pd.DataFrame:
    """Genes under 0.05 and 0.01, beside the range that holds 95% of binomial counts."""
    found = {scenario: _null_p_values(study, *scenario) for scenario in SCENARIOS}
    _draw_qq(found, out / "calibration.png")
    rows = []
    for (transform, moved), tests in found.items():
        for name, p in zip(TESTS, tests, strict=True):
            row = {"transform": transform, "permuted": moved, "test": name, "genes": len(p)}
            for level in (0.05, 0.01):
                low, high = binom.interval(0.95, len(p), level)
                row |= {f"under {level}": np.sum(p <= level), f"range {level}": f"{low:.0f}-{high:.0f}"}
            rows.append(row | {"smallest": p.min(), "Kolmogorov-Smirnov p": kstest(p, "uniform").pvalue})
    return pd.DataFrame(rows)


def _tail_rows(study: Study, gene: Gene, transform: str) -> list[dict[str, object]]:
    response = prepare_response(gene.id, gene.values, study.cohort, transform=transform)
    variants = select_variants(study.window(gene).calls, DEFAULTS.filters)
    test = window_test(fit_response(response, DEFAULTS.fit), variants, np.ones(len(variants.index)), 0)
    count = 10_000 if study.tiny else DIRECT
    direct = test.permute(count, gene_rng(0, gene.id, "direct"))[:, 1:]
    runs = np.split(direct, count // DEFAULTS.permutations, axis=1)
    orders = np.argsort(gene_log_p(direct), axis=1)
    rows = []
    for index, name in enumerate(TESTS):
        row = {
            "gene": gene.id,
            "transform": transform,
            "skewness": round(skewness(response.y), 1),
            "test": name,
        }
        for level in TAIL_LEVELS:
            place = orders[index, round(level * count) - 1]
            others = (run for number, run in enumerate(runs) if number != place // DEFAULTS.permutations)
            fitted = [gene_log_p(np.column_stack([direct[:, place], run]))[index, 0] for run in others]
            low, middle, high = np.exp(np.quantile(fitted, [0.1, 0.5, 0.9])) / level
            row[f"at {level:g}"] = f"{middle:.1f} ({low:.1f}-{high:.1f})"
        rows.append(row)
    return rows


def tail(study: Study, out: Path) -> pd.DataFrame:
    """Fitted over direct p: the median, and the 10th to 90th percentile, over runs of 1,000 permutations."""
    skews = [skewness(prepare_response(gene.id, gene.values, study.cohort).y) for gene in study.genes]
    raw = [study.genes[np.argsort(skews)[int(share * len(skews))]] for share in (0.5, 0.9, 0.98)]
    cases = [(gene, "rank-normal") for gene in study.spread(3)] + [(gene, "none") for gene in raw]
    found = study.map(lambda case: _tail_rows(study, *case), cases[:1] if study.tiny else cases)
    return pd.DataFrame([row for rows in found for row in rows])
