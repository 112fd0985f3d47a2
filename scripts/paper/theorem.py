"""Theorem 3.1: how fast the Bayes factors fall under the null, and grow under the alternative."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import logsumexp

from mobs_cli.plots.canvas import BLUE, DARK, RED
from paper.rates import Mixture, draw_log_factors, growth_rates
from paper.run import Run, panels, standard_error

BASELINE = Mixture(np.array([0.5, 0.3, 0.2]), np.array([-2.0, 0.0, 2.0]), np.ones(3))
LEVELS = (
    Mixture(np.array([0.6, 0.25, 0.15]), BASELINE.means - 0.15, np.full(3, 0.8)),
    Mixture(np.array([0.4, 0.35, 0.25]), BASELINE.means + 0.15, np.full(3, 1.2)),
)
PRIOR_ODDS = 1 / 3  # of each alternative against the null, as Algorithm 1 starts
COLOURS = (BLUE, RED, DARK)


class Case(NamedTuple):
    """Three logs that the theorem says are linear in `scale`, with the slopes `claimed`."""

    names: tuple[str, ...]
    claimed: tuple[float, ...]
    scale: np.ndarray
    values: np.ndarray  # (replicates, sizes, names)


def _draw(run: Run, levels: tuple[Mixture, Mixture], sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(replicates, sizes, 2) log Bayes factors, and the log posterior odds against the null."""
    rng, replicates = run.rng(0, int(levels is LEVELS)), 4 if run.tiny else 200
    factors = np.array(
        [[draw_log_factors(BASELINE, levels, n, rng) for n in sizes] for _ in range(replicates)]
    )
    all_three = np.dstack([factors, factors.sum(axis=2)])
    return factors, logsumexp(all_three, axis=2, b=PRIOR_ODDS)


def _null(run: Run, sizes: np.ndarray) -> Case:
    factors, odds = _draw(run, (BASELINE, BASELINE), sizes)
    k, values = len(BASELINE.weights), np.dstack([factors, -np.logaddexp(0, -odds)])
    return Case(("ln BF11", "ln BF12", "ln Pr(H1)"), (1 - k, -2 * k, 1 - k), np.log(sizes), values)


def _alternative(run: Run, sizes: np.ndarray) -> Case:
    factors, odds = _draw(run, LEVELS, sizes)
    (a, b), values = growth_rates(BASELINE, LEVELS), np.dstack([factors, np.logaddexp(0, odds)])
    return Case(("ln BF11", "ln BF12", "-ln Pr(H0)"), (a, b, max(a, b)), sizes, values)


def _slopes(case: Case) -> pd.DataFrame:
    def between(first: int, last: int) -> np.ndarray:
        return (case.values[:, last] - case.values[:, first]) / (case.scale[last] - case.scale[first])

    small, large = between(0, 1), between(-2, -1)
    return pd.DataFrame(
        {
            "QUANTITY": case.names,
            "CLAIMED": case.claimed,
            "LARGE_N": large.mean(axis=0),
            "LARGE_N_SE": standard_error(large),
            "SMALL_N": small.mean(axis=0),
            "SMALL_N_SE": standard_error(small),
        }
    )


def _plot(figure: Figure, null: Case, alternative: Case, sizes: np.ndarray) -> None:
    left, right = panels(figure, 1, 2, height=2.9)
    for column, colour in enumerate(COLOURS):
        means = null.values[:, :, column].mean(axis=0)
        left.semilogx(sizes, means, "o", color=colour, label=null.names[column])
        left.semilogx(
            sizes, means[-1] + null.claimed[column] * (null.scale - null.scale[-1]), color=colour, lw=1
        )
        means = alternative.values[:, :, column].mean(axis=0)
        right.semilogx(sizes, means / sizes, "o", color=colour, label=alternative.names[column])
        right.axhline(alternative.claimed[column], color=colour, lw=1, ls="--" if column == 2 else "-")
    right.axhline(sum(alternative.claimed[:2]), color=COLOURS[2], lw=1, ls=":", label="A + B")
    left.set(title="Null true (lines: claimed slopes)", xlabel="Samples, n", ylabel="Mean")
    right.set(title="Null false (lines: A, B and max(A, B))", xlabel="Samples, n", ylabel="Mean, over n")
    left.legend()
    right.legend(loc="lower right", ncols=2)
    for axis in (left, right):
        axis.xaxis.set_major_formatter("{x:,.0f}")


def reproduce(run: Run) -> None:
    sizes = 100 * 4 ** np.arange(3 if run.tiny else 6)
    cases = {"null": _null(run, sizes), "alternative": _alternative(run, sizes)}
    slopes = pd.concat({truth: _slopes(case) for truth, case in cases.items()}, names=["TRUTH"])
    run.save_table("rates", slopes.reset_index(level=0))
    # The theorem's last rate is only a bound: BF13 is BF11 times BF12, so the two rates add.
    expected = slopes.CLAIMED.to_numpy(copy=True)
    expected[-1] = expected[-3] + expected[-2]
    gaps = (slopes.LARGE_N - expected).abs()
    run.verdict(
        gaps < 3 * slopes.LARGE_N_SE + 0.03 * np.abs(expected), "the rates hold for large n, with A + B"
    )
    run.verdict(slopes.SMALL_N.abs() < slopes.LARGE_N.abs(), "they are slower at the size of an eQTL study")
    with run.figure("rates") as figure:
        _plot(figure, cases["null"], cases["alternative"], sizes)
