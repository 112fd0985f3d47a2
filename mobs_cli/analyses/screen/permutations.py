"""`screen --permutations`: LOG10_BF with the samples shuffled, for thresholds and false discovery rates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mobs_cli.stats.association.significance import discoveries, family_wise_threshold
from mobs_cli.stats.bayes_factors.adaptive import STRENGTH_BINS, strength_histogram

LEVEL = 0.05
RATES = (0.01, 0.05, 0.1)


def rounded(value: float) -> float:
    return float(f"{value:.6g}")


@dataclass
class PermutationFindings:
    """LOG10_BF as observed and under permutations."""

    observed: np.ndarray
    permuted: np.ndarray
    maxima: np.ndarray

    @classmethod
    def of(
        cls, observed: np.ndarray, permuted: list[np.ndarray], repeats: np.ndarray
    ) -> "PermutationFindings":
        histograms = [strength_histogram(values, repeats) for values in (observed, *permuted)]
        maxima = [rounded(values.max(initial=-1e300)) for values in permuted]
        return cls(histograms[0], np.sum(histograms[1:], axis=0), np.array(maxima))

    def __add__(self, other: "PermutationFindings") -> "PermutationFindings":
        maxima = np.maximum(self.maxima, other.maxima)
        return PermutationFindings(self.observed + other.observed, self.permuted + other.permuted, maxima)

    def to_json(self, best: float, mergeable: bool) -> dict[str, Any]:
        count = len(self.maxima)
        rates = {rate: discoveries(self.observed, self.permuted, count, rate) for rate in RATES}
        content = {
            "count": count,
            "genome_wide_threshold": family_wise_threshold(self.maxima, LEVEL),
            "genome_wide_level": LEVEL,
            "p_best": rounded((1 + np.sum(self.maxima >= best)) / (1 + count)),
            "fdr": [
                {"fdr": rate, "log10_bf": threshold and rounded(threshold), "variants": variants}
                for rate, (threshold, variants) in rates.items()
            ],
            "maxima": self.maxima.tolist(),
        }
        histograms = {name: " ".join(map(str, getattr(self, name))) for name in ("observed", "permuted")}
        return content | histograms if mergeable else content

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "PermutationFindings":
        observed, permuted = (
            np.array(content[name].split(), np.int64).reshape(STRENGTH_BINS)
            for name in ("observed", "permuted")
        )
        return cls(observed, permuted, np.array(content["maxima"], float))
