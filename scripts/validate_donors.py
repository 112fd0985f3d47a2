"""Check several samples a donor, with --sample-map and --kinship. A missed bound is an error."""

import logging
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from common import script_parser

import mobs_cli

DONORS, WINDOW_VARIANTS = 100, 10
REPEATS = {"2 each": [2], "1 to 8": [1, 1, 2, 3, 8]}
QUICK: dict[str, Any] = {"chains": 4, "draws": 32, "burn_in": 60, "thin": 2}
# The bounds were set before this seed was run. A share of null p-values may pass its level by this many SEs.
SES = 3.5
MOST_LINEAR = 0.015  # of P_LINEAR under 0.01; the variants of one gene share their response, so it has no SE
POWER_MARGIN = 0.1  # below the better rival
# A donor counts by its samples, so with unequal numbers the donors' means find more mean effects.
KNOWN_LOSS = ("1 to 8", "mean"), "donors' means"


class Donors:
    """Holds 50 pairs of siblings, with 10 unlinked variants a gene, and a kinship from 2,000 others."""

    def __init__(self, repeats: list[int], genes: int, rng: np.random.Generator) -> None:
        self.rng, self.genes = rng, [f"gene{number}" for number in range(genes)]
        self.donor = np.repeat(np.arange(DONORS), rng.choice(repeats, DONORS))
        self.names, self.samples = [f"d{i}" for i in range(DONORS)], [f"s{i}" for i in range(len(self.donor))]
        self.calls, self._background = self._draw_calls(genes * WINDOW_VARIANTS), self._draw_calls(2000)
        self._background = self._background - self._background.mean(axis=1, keepdims=True)
        self._background /= np.sqrt(np.square(self._background).sum(axis=0).mean())
        self.kinship = pd.DataFrame(self._background.T @ self._background, self.names, self.names)
        self.visit = rng.integers(2, size=len(self.donor))

    def _draw_calls(self, count: int) -> np.ndarray:
        parents = self.rng.random((count, DONORS // 2, 2, 2)) < self.rng.uniform(0.05, 0.5, (count, 1, 1, 1))
        handed = self.rng.integers(2, size=(count, DONORS // 2, 2, 2))
        return np.take_along_axis(parents, handed, axis=3).sum(axis=2).reshape(count, DONORS)

    def by_donor(self, draw: Callable[..., np.ndarray] | None = None) -> np.ndarray:
        """Draw (genes, samples) values that a donor's samples share."""
        return (draw or self.rng.standard_normal)(size=(len(self.genes), DONORS))[:, self.donor]

    def noise(self) -> np.ndarray:
        return self.rng.standard_normal((len(self.genes), len(self.donor)))

    def polygenic(self) -> np.ndarray:
        return (self.rng.standard_normal((len(self.genes), 2000)) @ self._background)[:, self.donor]

    def planted(self) -> np.ndarray:
        """Return the standardised calls of each gene's first variant, for each sample."""
        calls = self.calls[::WINDOW_VARIANTS]
        return ((calls - calls.mean(axis=1, keepdims=True)) / calls.std(axis=1, keepdims=True))[:, self.donor]

    def run(self, analysis: Callable[..., Any], y: np.ndarray, by_sample: bool = True, **flags: Any) -> Any:
        """Run `cis` or `trans` on (genes, samples) values, or else on (genes, donors) values."""
        places = 10**7 * np.arange(1, len(self.genes) + 1)
        if by_sample:
            flags["sample_map"] = dict(zip(self.samples, np.take(self.names, self.donor), strict=True))
            flags["covariates"] = pd.Series(self.visit, self.samples, name="visit")
            y = y + self.visit
        return analysis(
            pd.DataFrame(y, self.genes, self.samples if by_sample else self.names),
            pd.DataFrame(self.calls, columns=self.names),
            pd.DataFrame({"chrom": "1", "pos": places}, self.genes),
            pd.DataFrame({"chrom": "1", "pos": (places[:, None] + np.arange(WINDOW_VARIANTS)).ravel()}),
            kinship=self.kinship,
            transform="rank-normal",
            **flags,
        )

    def screen(self, y: np.ndarray) -> pd.DataFrame:
        kinship = self.kinship.to_numpy()[np.ix_(self.donor, self.donor)]
        flags = {"covariates": self.visit, "kinship": kinship, "transform": "rank-normal", **QUICK}
        return mobs_cli.screen(mobs_cli.fit_baseline(y + self.visit, **flags), self.calls[:, self.donor])


NULLS: dict[str, Callable[[Donors], np.ndarray]] = {
    "polygenic and donor effects": lambda d: d.polygenic() + d.by_donor() + d.noise(),
    "noisy donors": lambda d: d.by_donor() + d.noise() * np.exp(0.6 * d.by_donor()),
    "outlying donors": lambda d: d.by_donor(lambda size: d.rng.standard_t(2, size)) + d.noise(),
    "technical replicates": lambda d: d.by_donor() + 0.1 * d.noise(),
    "a floor of zero": lambda d: np.maximum(2 * d.by_donor() + d.noise() + d.visit, 0) - d.visit,
}
EFFECTS: dict[str, Callable[[Donors], np.ndarray]] = {
    "mean": lambda d: d.by_donor() + d.noise() + 0.4 * d.planted(),
    "variance": lambda d: (d.by_donor() + d.noise()) * np.exp(0.25 * d.planted()),
}


def null_row(donors: Donors, y: np.ndarray, screens: int, threads: int) -> dict[str, float]:
    screened = pd.concat([donors.screen(values) for values in y[:screens]])
    return {
        "cis": np.mean(donors.run(mobs_cli.cis, y, threads=threads, **QUICK).P_GENE < 0.05),
        "trans": np.mean(donors.run(mobs_cli.trans, y, threads=threads).P_GENE < 0.05),
        "P_LINEAR": np.mean(screened.P_LINEAR < 0.01),
        "screen hits": np.sum(screened.P_NULL < 0.05),
    }


def power_row(donors: Donors, y: np.ndarray, threads: int) -> dict[str, float]:
    """Compare all samples with the two ways to make one value of each donor's."""
    means = pd.DataFrame(y.T).groupby(donors.donor).mean().to_numpy().T
    first = y[:, np.unique(donors.donor, return_index=True)[1]]
    return {
        name: np.mean(donors.run(mobs_cli.cis, values, values is y, threads=threads, **QUICK).P_GENE < 0.05)
        for name, values in {"all samples": y, "donors' means": means, "one sample each": first}.items()
    }


def main() -> None:
    parser = script_parser(__doc__, "out/donors")
    parser.add_argument("--threads", type=int, default=1, help="cores to use")
    arguments = parser.parse_args()
    genes, screens, cohorts = (4, 1, 1) if arguments.tiny else (200, 5, None)
    rng, nulls, powers = np.random.default_rng(22), {}, {}
    for design, repeats in REPEATS.items():
        donors = Donors(repeats, genes, rng)
        for name, draw in list(NULLS.items())[:cohorts]:
            nulls[design, name] = null_row(donors, draw(donors), screens, arguments.threads)
        for name, draw in list(EFFECTS.items())[:cohorts]:
            powers[design, name] = power_row(donors, draw(donors), arguments.threads)
    null, power = pd.DataFrame(nulls).T, pd.DataFrame(powers).T
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name, table in {"null": null, "power": power}.items():
        table.to_csv(arguments.out / f"{name}.tsv", sep="\t", index_label=["samples", "cohort"])
        print(table.to_string(float_format="%.3f"), end="\n\n")

    shares, se = null[["cis", "trans"]], np.sqrt(0.05 * 0.95 / genes)
    power.loc[KNOWN_LOSS] = 0
    bounds = {
        "P_GENE in each cohort": (shares <= 0.05 + SES * se).all(axis=None),
        "P_GENE in all cohorts": (shares.mean() <= 0.05 + SES * se / np.sqrt(len(null))).all(),
        "P_LINEAR": null.P_LINEAR.mean() <= MOST_LINEAR,
        "hits of screen": not null["screen hits"].any(),
        "power": (power["all samples"] >= power.max(axis=1) - POWER_MARGIN).all(),
    }
    missed = [f"validate_donors: missed: {name}" for name, holds in bounds.items() if not holds]
    sys.exit("\n".join(missed) if missed and not arguments.tiny else None)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    main()
