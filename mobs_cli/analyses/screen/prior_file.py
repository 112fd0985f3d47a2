"""Saves the histograms of a shard for `fit-prior`, and pools saved histograms into one prior."""

import logging
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mobs_cli import __version__
from mobs_cli.analyses.screen.file_scan import FileScan, ScanJob, open_file_scan
from mobs_cli.analyses.screen.scan import FactorHistograms, Prior, first_pass
from mobs_cli.engine.genotypes import PIPE
from mobs_cli.errors import MobsError
from mobs_cli.io.results.archive import Archive, archive_bytes
from mobs_cli.io.results.summary import check_none_missing, first_difference
from mobs_cli.runtime.output import Outputs
from mobs_cli.stats.bayes_factors.adaptive import STRENGTH_BINS
from mobs_cli.stats.bayes_factors.control import Classes
from mobs_cli.stats.bayes_factors.kappa import BINS

log = logging.getLogger(__name__)

FORMAT_VERSION = 2
"""Version 1 lacks the classes of variants, which only baselines of version 2 need."""


def fit_prior(job: ScanJob) -> None:
    with Outputs(job.files()) as outputs:
        file = outputs.open(job.output)
        with open_file_scan(job) as (file_scan, genotypes):
            found, _ = first_pass(file_scan.scans, file_scan)
        priors = [
            histograms.prior(control=scan.control)
            for histograms, scan in zip(found, file_scan.scans, strict=True)
        ]
        arrays = {
            "mobs_version": __version__,
            "genes": [baseline.gene for baseline in file_scan.baselines],
            "baselines": file_scan.fingerprints(),
            "genotypes": genotypes,
            "settings": file_scan.settings(),
            "shard": job.shard or (1, 1),
            "variants": [histograms.variants for histograms in found],
            "kappa": [prior.kappa for prior in priors],
            "factors": [histograms.factors.reshape(BINS, BINS) for histograms in found],
            "strengths": [histograms.strengths for histograms in found],
        }
        for row, histograms in enumerate(found):
            classes = [(*key, size) for key, size in sorted(histograms.classes.items())]
            arrays[f"classes_{row}"] = np.array(classes, np.int64).reshape(-1, 3)
            arrays[f"closer_limits_{row}"] = np.array(list(histograms.refined), np.int64)
            arrays[f"closer_{row}"] = np.array(list(histograms.refined.values()), np.int64).reshape(
                -1, BINS, BINS
            )
        file.write(archive_bytes("prior", FORMAT_VERSION, arrays))
    for baseline, histograms, prior in zip(file_scan.baselines, found, priors, strict=True):
        scope = " in this shard" if job.shard else ""
        log.info(f"{baseline.gene}: {histograms.variants:,} variants{scope}, kappa {prior}")


@dataclass(frozen=True)
class _PriorFile:
    """Holds what `fit_prior` saved."""

    genotypes: str
    settings: dict[str, Any]
    shard: tuple[int, int]
    histograms: dict[str, FactorHistograms]
    """These go by the baseline's fingerprint."""


def _refined(archive: Archive, row: int) -> dict[int, np.ndarray]:
    limits = archive.array(f"closer_limits_{row}", "i", (None,)).tolist()
    histograms = archive.array(f"closer_{row}", "i", (len(limits), BINS, BINS))
    archive.require((histograms >= 0).all(), "a count is negative")
    return dict(zip(limits, histograms.reshape(-1, BINS * BINS), strict=True))


def _classes(archive: Archive, row: int) -> Classes:
    if archive.version < 2:
        return Counter()
    classes = archive.array(f"classes_{row}", "i", (None, 3))
    archive.require((classes > 0).all() and (classes[:, :2] < 32).all(), "a class of variants is impossible")
    return Counter({(bits, levels): size for bits, levels, size in classes.tolist()})


def _load(path: str) -> _PriorFile:
    archive = Archive(path, "prior", FORMAT_VERSION, "mobs fit-prior")
    baselines = archive.array("baselines", "U", (None,)).tolist()
    variants = archive.array("variants", "i", (len(baselines),))
    factors = archive.array("factors", "i", (len(baselines), BINS, BINS))
    strengths = archive.array("strengths", "i", (len(baselines), STRENGTH_BINS))
    archive.require((factors >= 0).all() and (strengths >= 0).all(), "a count is negative")
    archive.require((strengths.sum(axis=1) == variants).all(), "its counts disagree")
    index, count = archive.array("shard", "i", (2,)).tolist()
    archive.require(1 <= index <= count < 10**6, f"its shard is {index}/{count}")
    histograms = {
        name: FactorHistograms(
            int(variants[row]),
            factors[row].ravel(),
            strengths[row],
            _refined(archive, row),
            classes=_classes(archive, row),
        )
        for row, name in enumerate(baselines)
    }
    return _PriorFile(archive.text("genotypes"), archive.mapping("settings"), (index, count), histograms)


class _PooledShards:
    """Adds up one baseline's histograms from any number of inputs, each whole and each once."""

    def __init__(self) -> None:
        self.histograms = FactorHistograms()
        self._contents: dict[int, str] = {}
        self._shards: dict[tuple[str, int], list[tuple[int, str]]] = defaultdict(list)

    def add(self, path: str, file: _PriorFile, histograms: FactorHistograms) -> None:
        index, count = file.shard
        content = hash((file.genotypes, file.shard, histograms.strengths.tobytes()))
        cut_otherwise = (
            shards[0][1]
            for (name, n), shards in self._shards.items()
            if PIPE != name == file.genotypes and n != count
        )
        if twin := self._contents.get(content) or next(cut_otherwise, None):
            raise MobsError(f"{path}: it repeats variants of {twin}: give each shard's prior once")
        self._contents[content] = path
        self._shards[file.genotypes, count].append((index, path))
        self.histograms.add(histograms)

    def check_whole(self) -> None:
        for (_, count), shards in self._shards.items():
            check_none_missing([index for index, _ in shards], count, shards[0][1], "priors")


def pooled_priors(paths: Sequence[str], file_scan: FileScan, genotypes: str) -> list[Prior]:
    """Fit one prior for each of the scan's baselines, from files that `fit_prior` wrote."""
    pools = {fingerprint: _PooledShards() for fingerprint in file_scan.fingerprints()}
    sources, served = set(), set()
    for path in paths:
        file = _load(path)
        if pools.keys().isdisjoint(file.histograms):
            raise MobsError(
                f"{path}: it was made with another baseline, or other samples, than "
                f"{file_scan.job.baselines[0]}: run `mobs fit-prior` again"
            )
        if key := first_difference(file.settings, file_scan.settings()):
            raise MobsError(
                f"{path}: it was made with --{key.replace('_', '-')} {file.settings.get(key, 'off')}, not "
                f"{file_scan.settings().get(key, 'off')}: give fit-prior and screen the same flags"
            )
        for fingerprint in pools.keys() & file.histograms.keys():
            pools[fingerprint].add(path, file, file.histograms[fingerprint])
            served.add(fingerprint)
        sources.add(file.genotypes)
    for path, (fingerprint, pool) in zip(file_scan.job.baselines, pools.items(), strict=True):
        if fingerprint not in served:
            raise MobsError(f"{path}: no --prior was made with this baseline: run `mobs fit-prior` on it")
        pool.check_whole()
    if genotypes not in sources:
        log.warning("the prior comes from other genotypes or regions than are screened here")
    return [
        pool.histograms.prior(control=scan.control)
        for pool, scan in zip(pools.values(), file_scan.scans, strict=True)
    ]
