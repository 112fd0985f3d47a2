"""Measures the power of soft calls and of knots, beside what a user would do without them."""

from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from mobs_cli import screen
from mobs_cli.simulate.run import EFFECTS
from predictor_validation.draws import copies, haplotypes, imputed, quick_baseline, seeded, slices

FALSE_RATE = 0.001
KAPPA = (0.997, 0.001, 0.001, 0.001)
"""This is about what a screen of 1,000 predictors estimates when one has an effect."""
IMPUTATIONS = 8
Effect = Callable[[float, np.ndarray, np.ndarray], np.ndarray]
SIZES = (0.4, 1.4)
"""Each gene multiplies its effect by a size from this range, so that no method finds all or none."""
# Sizes also grow as R2 falls, so that a poorly imputed effect is about as easy to find as any.
GENOTYPE_EFFECTS: dict[str, Effect] = {
    "mean": lambda size, g, noise: 0.7 * size * g + noise,
    "variance": lambda size, g, noise: noise * np.exp(0.65 * size * g),
}
CURVES: dict[str, Effect] = {
    "trend": lambda size, x, noise: 0.5 * size * x + noise,
    "U": lambda size, x, noise: 0.5 * size * x**2 + noise,
    "fan": lambda size, x, noise: noise * np.exp(0.45 * size * x),
    "wave": lambda size, x, noise: 0.85 * size * np.sin(2.5 * x) + noise,
}


class _Scores:
    """Collects each method's scores of planted and of unrelated predictors, over many genes."""

    def __init__(self) -> None:
        self._planted: dict[str, list[np.ndarray]] = defaultdict(list)
        self._unrelated: dict[str, list[np.ndarray]] = defaultdict(list)

    def add(self, method: str, planted: int, score: pd.Series, p_null: pd.Series | None = None) -> None:
        """Add a gene, whose first rows are the `planted` ones. One that was skipped counts as missed."""
        rows = pd.DataFrame({"score": score, "p_null": np.nan if p_null is None else p_null})
        self._planted[method].append(rows.reindex(range(planted)).to_numpy())
        self._unrelated[method].append(rows[rows.index >= planted].to_numpy())

    def rows(self) -> Iterator[dict[str, object]]:
        for method in self._planted:
            planted, unrelated = np.vstack(self._planted[method]), np.vstack(self._unrelated[method])
            bayes = not np.isnan(unrelated[:, 1]).all()
            yield {
                "method": method,
                "power": np.mean(planted[:, 0] > np.nanquantile(unrelated[:, 0], 1 - FALSE_RATE)),
                "hits": np.mean(planted[:, 1] < 0.05) if bayes else np.nan,
                "mean_score": np.nanmean(planted[:, 0]),
                "false_hits": int(np.sum(unrelated[:, 1] < 0.05)),
                "unrelated": len(unrelated),
            }


def soft_calls(accuracies: tuple[float, ...], genes: int, unrelated: int) -> Iterator[dict[str, object]]:
    """Use 400 samples. Each gene's variant, of frequency 0.3, is imputed several times over."""
    for r2 in accuracies:
        rng, n = seeded(round(100 * r2)), 400
        others = imputed(haplotypes(rng.uniform(0.1, 0.5, unrelated), n, rng), r2, rng)
        for effect, draw in GENOTYPE_EFFECTS.items():
            scores = _Scores()
            for size in np.linspace(*SIZES, genes) / np.sqrt(r2):
                alleles = haplotypes(np.array([0.3]), n, rng)
                y = draw(size, copies(alleles)[0], rng.standard_normal(n))
                baseline = quick_baseline(y)
                gp = np.concatenate([imputed(alleles.repeat(IMPUTATIONS, axis=0), r2, rng), others])
                ds = np.minimum(gp @ [0, 1, 2], 2)
                for method, array in (("rounded", np.rint(ds)), ("soft, GP", gp), ("soft, DS", ds)):
                    found = screen(baseline, array, soft_calls=method != "rounded", kappa=KAPPA, exact=True)
                    scores.add(method, IMPUTATIONS, found.LOG10_BF, found.P_NULL)
                scores.add("regression on dosages", IMPUTATIONS, -np.log10(found.P_LINEAR))
                scores.add("Levene's test on dosages", IMPUTATIONS, _explained(ds, _deviations(y), 1))
            yield from ({"r2": r2, "effect": effect} | row for row in scores.rows())


def _explained(x: np.ndarray, y: np.ndarray, degree: int) -> pd.Series:
    """Give the share of y that a polynomial in each row of x explains, which ranks as its F test does."""
    basis = np.linalg.qr(x[..., None] ** np.arange(degree + 1))[0][..., 1:]
    return pd.Series(np.square(y @ basis).sum(axis=1) / (len(y) * y.var()))


def _deviations(y: np.ndarray) -> np.ndarray:
    """Give the deviations that Levene's test of variance regresses."""
    return np.abs(y - np.median(y))


def knots(effects: tuple[str, ...], genes: int, unrelated: int) -> Iterator[dict[str, object]]:
    """Use 300 samples, and standard normal predictors."""
    for effect in effects:
        rng, n = seeded(list(CURVES).index(effect)), 300
        x, scores = rng.standard_normal((1 + unrelated, n)), _Scores()
        for size in np.linspace(*SIZES, genes):
            x[0] = rng.standard_normal(n)
            y = CURVES[effect](size, x[0], rng.standard_normal(n))
            baseline = quick_baseline(y)
            for count in (3, 4):
                for method, array, flag in (("slices", slices(x, count), None), ("knots", x, count)):
                    found = screen(baseline, array, knots=flag, kappa=KAPPA, exact=True)
                    scores.add(f"{count} {method}", 1, found.LOG10_BF, found.P_NULL)
            scores.add("regression", 1, -np.log10(found.P_LINEAR))
            scores.add("cubic regression", 1, _explained(x, y, 3))
            scores.add("Levene's test", 1, _explained(x, _deviations(y), 1))
        yield from ({"effect": effect} | row for row in scores.rows())


def ranks(genes: int, unrelated: int) -> Iterator[dict[str, object]]:
    """Run whole screens of the effects of `mobs simulate --model continuous`, at 300 samples."""
    rng = seeded(3)
    x = rng.standard_normal((1 + unrelated, 300))
    for effect in ("u_shape", "fan"):
        for _ in range(genes):
            x[0] = rng.standard_normal(300)
            baseline = quick_baseline(EFFECTS[effect](x[0], rng.standard_normal(300)))
            for method, array, flag in (("4 slices", slices(x, 4), None), ("4 knots", x, 4)):
                found = screen(baseline, array, knots=flag)
                lead = found.LOG10_BF[0] - found.LOG10_BF[1:].max()
                yield {
                    "effect": effect,
                    "method": method,
                    "first": lead > 0,
                    "hit": found.P_NULL[0] < 0.05,
                    "lead": lead,
                }
