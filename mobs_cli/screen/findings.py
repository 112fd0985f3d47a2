"""What a screen found for one gene, in a form that adds up over chunks and over shards."""

import logging
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mobs_cli.data.variants import Variants
from mobs_cli.formats.results.numbers import SMALLEST
from mobs_cli.formats.results.variants import SITE_COLUMNS, Rows
from mobs_cli.model.association.significance import discoveries, family_wise_threshold
from mobs_cli.model.bayes_factors.adaptive import STRENGTH_BINS, strength_histogram

log = logging.getLogger(__name__)

HIT = 0.05
LEVEL = 0.05
RATES = (0.01, 0.05, 0.1)


def _rounded(value: float) -> float:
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
        maxima = [_rounded(values.max(initial=-1e300)) for values in permuted]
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
            "p_best": _rounded((1 + np.sum(self.maxima >= best)) / (1 + count)),
            "fdr": [
                {"fdr": rate, "log10_bf": threshold and _rounded(threshold), "variants": variants}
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


@dataclass
class Findings:
    written: int = 0
    hits: int = 0
    skipped: Counter[str] = field(default_factory=Counter)
    draws: Counter[int] = field(default_factory=Counter)
    """Variants by the number of draws that they used."""
    best: dict[str, Any] | None = None
    null: PermutationFindings | None = None

    @classmethod
    def of(cls, sites: bytes, variants: Variants, rows: Rows, written: np.ndarray) -> "Findings":
        """`written` is True for the patterns that have rows in the result."""
        repeats, p_null = variants.repeats, rows.probabilities[0]
        draws = {int(size): int(repeats[rows.draws == size].sum()) for size in np.unique(rows.draws)}
        findings = cls(
            int(repeats[written].sum()), int(repeats[p_null < HIT].sum()), variants.skipped, Counter(draws)
        )
        if len(repeats):
            row = int(np.append(rows.log10_bf, -np.inf)[rows.index].argmax())
            ends = np.flatnonzero(np.frombuffer(b"\n" + sites, np.uint8) == ord("\n"))
            site = sites[ends[row] : ends[row + 1] - 1].decode(errors="replace").split("\t")
            findings.best = dict(zip(SITE_COLUMNS, site, strict=True)) | {
                "P_NULL": _rounded(max(p_null[rows.index[row]], SMALLEST)),
                "LOG10_BF": float(rows.log10_bf[rows.index[row]]),
            }
        return findings

    def add(self, later: "Findings") -> None:
        self.written += later.written
        self.hits += later.hits
        self.skipped = self.skipped + later.skipped
        self.draws = self.draws + later.draws
        if later.best and (not self.best or later.best["LOG10_BF"] > self.best["LOG10_BF"]):
            self.best = later.best
        self.null = self.null + later.null if self.null and later.null else self.null or later.null

    def to_json(self, mergeable: bool) -> dict[str, Any]:
        variants = {
            "used": self.draws.total(),
            "skipped": dict(sorted(self.skipped.items())),
            "written": self.written,
            "hits": self.hits,
            "by_draws": {str(size): count for size, count in sorted(self.draws.items())},
        }
        content = {"variants": variants, "best": self.best}
        if self.null and self.best:
            content["permutations"] = self.null.to_json(_rounded(self.best["LOG10_BF"]), mergeable)
        return content

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "Findings":
        variants = content["variants"]
        draws = Counter({int(size): count for size, count in variants["by_draws"].items()})
        null = PermutationFindings.from_json(content["permutations"]) if "permutations" in content else None
        return cls(
            variants["written"], variants["hits"], Counter(variants["skipped"]), draws, content["best"], null
        )


def gene_entries(summary: dict[str, Any]) -> list[dict[str, Any]]:
    """A summary of one gene holds that gene's keys itself."""
    return summary.get("genes", [summary])


def with_genes(summary: dict[str, Any], entries: list[dict[str, Any]]) -> dict[str, Any]:
    return summary | (entries[0] if len(entries) == 1 else {"genes": entries})


def log_entry(entry: dict[str, Any]) -> None:
    """The closing summary of one gene."""
    gene, variants, best = entry["gene"], entry["variants"], entry["best"]
    skipped = ", ".join(f"{count:,} {reason}" for reason, count in variants["skipped"].items()) or "none"
    kappa = ",".join(f"{value:.4g}" for value in entry["kappa"])
    log.info(f"{gene}: screened {variants['used']:,} variants, skipped {skipped}; kappa {kappa}")
    if best:
        name = best["ID"] if best["CHROM"] == "." else f"{best['CHROM']}:{best['POS']}"
        log.info(
            f"{gene}: {variants['hits']:,} with P_NULL < {HIT}; the best is {name}, "
            f"with LOG10_BF {best['LOG10_BF']:.2f} and P_NULL {best['P_NULL']:.3g}"
        )
    if null := entry.get("permutations"):
        threshold = null["genome_wide_threshold"]
        family = "needs 19 permutations" if threshold is None else f"is LOG10_BF {threshold:.2f}"
        found = next(row["variants"] for row in null["fdr"] if row["fdr"] == LEVEL)
        log.info(
            f"{gene}: the genome-wide {LEVEL:.0%} threshold {family}; {found:,} variants at {LEVEL:.0%} FDR"
        )
