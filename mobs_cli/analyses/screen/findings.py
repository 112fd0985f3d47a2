"""Sums up what a screen found for one gene, in a form that adds over chunks and over shards."""

import logging
from collections import Counter
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np

from mobs_cli.engine.self_check import Tally, inflation, p_histogram
from mobs_cli.engine.variants import Variants
from mobs_cli.io.results.numbers import SMALLEST
from mobs_cli.io.results.pairs import Rows, site_contigs
from mobs_cli.io.results.table import SITE
from mobs_cli.stats.association.significance import discoveries, family_wise_threshold
from mobs_cli.stats.bayes_factors.adaptive import STRENGTH_BINS, strength_histogram

LEVEL = 0.05
RATES = (0.01, 0.05, 0.1)

log = logging.getLogger(__name__)
HIT = 0.05
NOTABLE_DISCOUNT = 1.2
"""A factor that is always 1, as BF11 is with one component, gets 1.12."""
FEWEST_CARRIERS = 5
"""A rarer variant's P_LINEAR follows the response's skew, and says nothing of inflation."""


def rounded(value: float) -> float:
    return float(f"{value:.6g}")


@dataclass
class PermutationFindings:
    """Holds histograms of LOG10_BF as observed and with the samples shuffled, for thresholds and FDRs."""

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


@dataclass
class Findings:
    """Counts one gene's variants and hits, and keeps the best."""

    written: int = 0
    hits: int = 0
    tally: Tally = field(default_factory=Tally)
    draws: Counter[int] = field(default_factory=Counter)
    """This counts the variants by the number of draws that they used."""
    best: dict[str, Any] | None = None
    null: PermutationFindings | None = None

    @classmethod
    def of(cls, sites: bytes, variants: Variants, rows: Rows, written: np.ndarray) -> "Findings":
        """Sum up a chunk. `written` is True for the patterns that have rows in the result."""
        repeats, p_null = variants.repeats, rows.probabilities[0]
        draws = {int(size): int(repeats[rows.draws == size].sum()) for size in np.unique(rows.draws)}
        counts = np.ascontiguousarray(rows.counts.T)
        common = counts.sum(axis=0) - counts.max(axis=0) >= FEWEST_CARRIERS
        tally = Tally.of(variants, p_histogram=p_histogram(rows.linear[2, common], repeats[common]))
        findings = cls(int(repeats[written].sum()), int(repeats[p_null < HIT].sum()), tally, Counter(draws))
        if len(repeats) and sites:
            names = site_contigs(sites)
            tally.contigs = dict.fromkeys(names, len(names) == 1 and findings.hits > 0)
            if findings.hits and len(names) > 1:
                hits = compress(sites.split(b"\n"), np.append(p_null < HIT, False)[rows.index])
                tally.contigs |= dict.fromkeys(site_contigs(b"\n".join([*hits, b""])), True)
            row = int(np.append(rows.log10_bf, -np.inf)[rows.index].argmax())
            ends = np.flatnonzero(np.frombuffer(b"\n" + sites, np.uint8) == ord("\n"))
            site = sites[ends[row] : ends[row + 1] - 1].decode(errors="replace").split("\t")
            findings.best = dict(zip(SITE, site, strict=True)) | {
                "P_NULL": rounded(max(p_null[rows.index[row]], SMALLEST)),
                "LOG10_BF": float(rows.log10_bf[rows.index[row]]),
            }
        return findings

    def add(self, later: "Findings") -> None:
        self.written += later.written
        self.hits += later.hits
        self.tally.add(later.tally)
        self.draws = self.draws + later.draws
        if later.best and (not self.best or later.best["LOG10_BF"] > self.best["LOG10_BF"]):
            self.best = later.best
        self.null = self.null + later.null if self.null and later.null else self.null or later.null

    def to_json(self, mergeable: bool) -> dict[str, Any]:
        tally = self.tally
        variants = tally.entry() | {
            "written": self.written,
            "hits": self.hits,
            "by_draws": {str(size): count for size, count in sorted(self.draws.items())},
        }
        content: dict[str, Any] = {"variants": variants, "best": self.best}
        content["inflation"] = inflation(tally.p_histogram)
        content["contigs_with_hits"] = [name for name, hit in tally.contigs.items() if hit]
        if mergeable:
            content["checks"] = {"p_linear": " ".join(map(str, tally.p_histogram)), "contigs": tally.contigs}
            content["checks"]["one_cross"] = tally.one_cross
        if self.null and self.best:
            content["permutations"] = self.null.to_json(rounded(self.best["LOG10_BF"]), mergeable)
        return content

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "Findings":
        variants = content["variants"]
        draws = Counter({int(size): count for size, count in variants["by_draws"].items()})
        null = PermutationFindings.from_json(content["permutations"]) if "permutations" in content else None
        tally = Tally(variants["used"], Counter(variants["skipped"]))
        if checks := content.get("checks"):  # from format 2 on
            tally.p_histogram += np.array(checks["p_linear"].split(), np.int64)
            tally.contigs, tally.one_cross = dict(checks["contigs"]), checks.get("one_cross")
        return cls(variants["written"], variants["hits"], tally, draws, content["best"], null)


def gene_entries(summary: dict[str, Any]) -> list[dict[str, Any]]:
    """List a summary's genes. A summary of one gene holds that gene's keys itself."""
    return summary.get("genes", [summary])


def log_entry(entry: dict[str, Any]) -> None:
    """Log the closing summary of one gene."""
    gene, variants, best = entry["gene"], entry["variants"], entry["best"]
    skipped = ", ".join(f"{count:,} {reason}" for reason, count in variants["skipped"].items()) or "none"
    kappa = ",".join(f"{value:.4g}" for value in entry["kappa"])
    log.info(f"{gene}: screened {variants['used']:,} variants, skipped {skipped}; kappa {kappa}")
    if max(entry.get("kappa_discounts", [1])) > NOTABLE_DISCOUNT:
        log.info(
            f"{gene}: with few samples or skew, shuffled variants look like effects: kappa allows for that"
        )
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
