"""What a screen found for one gene, in a form that adds up over chunks and over shards."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np

from mobs_cli.analyses.screen.permutations import LEVEL, PermutationFindings, rounded
from mobs_cli.engine.self_check import GenotypeSample, SelfCheck, inflation, p_histogram
from mobs_cli.engine.variants import Variants
from mobs_cli.io.results.numbers import SMALLEST
from mobs_cli.io.results.variants import SITE_COLUMNS, Rows, site_contigs

log = logging.getLogger(__name__)

HIT = 0.05
NOTABLE_DISCOUNT = 1.2
"""A factor that is always 1, as BF11 is with one component, gets 1.12."""
FEWEST_CARRIERS = 5
"""A rarer variant's P_LINEAR follows the response's skew, and says nothing of inflation."""


@dataclass
class Findings:
    written: int = 0
    hits: int = 0
    skipped: Counter[str] = field(default_factory=Counter)
    draws: Counter[int] = field(default_factory=Counter)
    """Variants by the number of draws that they used."""
    best: dict[str, Any] | None = None
    null: PermutationFindings | None = None
    p_linear: np.ndarray = field(default_factory=lambda: p_histogram(np.empty(0)))
    contigs: dict[str, bool] = field(default_factory=dict)
    """Whether each has a hit."""
    sample: GenotypeSample = field(default_factory=GenotypeSample)

    @classmethod
    def of(cls, sites: bytes, variants: Variants, rows: Rows, written: np.ndarray) -> "Findings":
        """`written` is True for the patterns that have rows in the result."""
        repeats, p_null = variants.repeats, rows.probabilities[0]
        draws = {int(size): int(repeats[rows.draws == size].sum()) for size in np.unique(rows.draws)}
        findings = cls(
            int(repeats[written].sum()), int(repeats[p_null < HIT].sum()), variants.skipped, Counter(draws)
        )
        counts = np.ascontiguousarray(rows.counts.T)
        common = counts.sum(axis=0) - counts.max(axis=0) >= FEWEST_CARRIERS
        findings.p_linear = p_histogram(rows.linear[2, common], repeats[common])
        findings.sample = GenotypeSample.of(variants.patterns)
        if len(repeats) and sites:
            names = site_contigs(sites)
            findings.contigs = dict.fromkeys(names, len(names) == 1 and findings.hits > 0)
            if findings.hits and len(names) > 1:
                hits = compress(sites.split(b"\n"), np.append(p_null < HIT, False)[rows.index])
                findings.contigs |= dict.fromkeys(site_contigs(b"\n".join([*hits, b""])), True)
            row = int(np.append(rows.log10_bf, -np.inf)[rows.index].argmax())
            ends = np.flatnonzero(np.frombuffer(b"\n" + sites, np.uint8) == ord("\n"))
            site = sites[ends[row] : ends[row + 1] - 1].decode(errors="replace").split("\t")
            findings.best = dict(zip(SITE_COLUMNS, site, strict=True)) | {
                "P_NULL": rounded(max(p_null[rows.index[row]], SMALLEST)),
                "LOG10_BF": float(rows.log10_bf[rows.index[row]]),
            }
        return findings

    def add(self, later: "Findings") -> None:
        self.written += later.written
        self.hits += later.hits
        self.p_linear = self.p_linear + later.p_linear
        self.contigs |= {name: hit or self.contigs.get(name, False) for name, hit in later.contigs.items()}
        self.sample.add(later.sample)
        self.skipped = self.skipped + later.skipped
        self.draws = self.draws + later.draws
        if later.best and (not self.best or later.best["LOG10_BF"] > self.best["LOG10_BF"]):
            self.best = later.best
        self.null = self.null + later.null if self.null and later.null else self.null or later.null

    def warnings(self, samples: Sequence[str] = (), has_kinship: bool = False) -> list[str]:
        """What the run's checks on itself found. A merge has no genotypes, and names no samples."""
        check = SelfCheck(self.sample.calls(), samples, has_kinship)
        signals = check.signals(inflation(self.p_linear), len(self.contigs), sum(self.contigs.values()))
        return check.relatives() + signals

    def to_json(self, mergeable: bool) -> dict[str, Any]:
        variants = {
            "used": self.draws.total(),
            "skipped": dict(sorted(self.skipped.items())),
            "written": self.written,
            "hits": self.hits,
            "by_draws": {str(size): count for size, count in sorted(self.draws.items())},
        }
        content: dict[str, Any] = {"variants": variants, "best": self.best}
        content["inflation"] = inflation(self.p_linear)
        content["contigs_with_hits"] = [name for name, hit in self.contigs.items() if hit]
        if mergeable:
            content["checks"] = {"p_linear": " ".join(map(str, self.p_linear)), "contigs": self.contigs}
        if self.null and self.best:
            content["permutations"] = self.null.to_json(rounded(self.best["LOG10_BF"]), mergeable)
        return content

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "Findings":
        variants = content["variants"]
        draws = Counter({int(size): count for size, count in variants["by_draws"].items()})
        null = PermutationFindings.from_json(content["permutations"]) if "permutations" in content else None
        findings = cls(
            variants["written"], variants["hits"], Counter(variants["skipped"]), draws, content["best"], null
        )
        if checks := content.get("checks"):  # from format 2 on
            findings.p_linear += np.array(checks["p_linear"].split(), np.int64)
            findings.contigs = dict(checks["contigs"])
        return findings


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
