"""This module holds a fitted baseline, and reads and writes its .npz file."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mobs_cli import __version__, limits
from mobs_cli.engine.cohort import Cohort
from mobs_cli.engine.response import BY_SAMPLE, Response
from mobs_cli.errors import MobsError
from mobs_cli.io.results.archive import Archive, archive_bytes
from mobs_cli.runtime.output import Outputs
from mobs_cli.stats.mixture.families import FAMILIES
from mobs_cli.stats.mixture.families.base import Family
from mobs_cli.stats.mixture.sampler import Draws
from mobs_cli.stats.null.columns import Column
from mobs_cli.stats.null.kinship import Kinship, Spectrum
from mobs_cli.stats.null.regression import WIDEST_LOG
from mobs_cli.stats.objects import Reduction
from mobs_cli.stats.settings import COLUMN_KINDS, FAMILY_NAMES, OBJECT_KINDS, Hyperparameters

FORMAT_VERSION = 3
"""Older versions lack only optional arrays. Version 2 has no `normal_scores` or `tie_ranks`, and version 1
also has no strata, kinship, columns, objects or arrays of the linear test."""


@dataclass(frozen=True)
class Baseline:
    """A baseline holds posterior draws of the mixture model of one response."""

    response: Response
    hyper: Hyperparameters
    draws: Draws
    diagnostics: dict[str, Any]
    """This holds the schedule, seed, rhat, ess, skewness, tied_share, adjustments and warnings."""

    def __repr__(self) -> str:
        sizes = f"{len(self.samples)} samples, {len(self.draws)} draws, {self.hyper.components} components"
        return f"<Baseline of {self.gene}: {sizes}>"

    @property
    def gene(self) -> str:
        return self.response.gene

    @property
    def samples(self) -> list[str]:
        return self.response.cohort.samples

    def family(self) -> Family:
        return self.response.bind(self.hyper)

    def restrict(self, samples: Sequence[str]) -> "Baseline":
        """Drop the other samples, which is how a missing call is treated too."""
        rows_of: dict[str, list[int]] = {}
        for row, name in enumerate(self.samples):  # the samples of one donor share a name
            rows_of.setdefault(name, []).append(row)
        return self.take(np.array([rows_of[name].pop(0) for name in samples]))

    def take(self, rows: np.ndarray) -> "Baseline":
        """Keep the samples at these places."""
        if np.array_equal(rows, np.arange(len(self.samples))):
            return self
        response = self.response.take(rows)
        return replace(
            self, response=response, draws=replace(self.draws, allocations=self.draws.allocations[:, rows])
        )

    def fingerprint(self) -> str:
        """Identify the fit, so that priors and shards of different fits are never mixed."""
        digest = hashlib.sha256(repr((self.gene, self.samples, self.hyper.resolved())).encode())
        arrays = [self.response.y, self.draws.allocations, self.draws.weights]
        # Counts and labels stay as measured, and with one component those three are the same in every fit.
        if expected := [column.expected for column in self.response.columns if column.expected is not None]:
            arrays += [*expected, *(self.draws.parameters[name] for name in sorted(self.draws.parameters))]
        for array in arrays:
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()[:16]

    def to_bytes(self) -> bytes:
        response, cohort = self.response, self.response.cohort
        arrays = {
            "mobs_version": __version__,
            "gene": response.gene,
            "samples": cohort.samples,
            "y": response.y,
            "allocations": self.draws.allocations,
            "weights": self.draws.weights,
            **self.draws.parameters,
            "family": response.family,
            "transform": response.transform,
            "centre": response.centre,
            "scale": response.scale,
            "covariates": cohort.covariates,
            "covariate_names": np.array(cohort.covariate_names, str),
            "size_factors": cohort.size_factors,
            "strata": cohort.strata,
            "strata_name": cohort.strata_name,
            "kinship_values": cohort.kinship and cohort.kinship.spectrum.values,
            "kinship_vectors": cohort.kinship and cohort.kinship.spectrum.vectors,
            "conditioned": cohort.conditioned or None,
            **{name: getattr(response, name) for name in (*BY_SAMPLE, "tie_ranks")},
            **column_arrays(response.columns, response.reduction),
            "chrom": response.chrom,
            "position": response.position,
            "hyperparameters": self.hyper.resolved(),
            "diagnostics": self.diagnostics,
        }
        present = {name: value for name, value in arrays.items() if value is not None}
        return archive_bytes("baseline", FORMAT_VERSION, present)

    def save(self, path: str | os.PathLike[str]) -> None:
        with Outputs() as outputs:
            outputs.open(os.fspath(path)).write(self.to_bytes())


def check_size(response: Response, components: int, draws: int) -> None:
    """Refuse a fit that is too large. A cell takes about (d + 1)(d + 2)/2 numbers, in d dimensions."""
    samples = len(response.y)
    dimensions = sum(column.width for column in response.columns) or response.y.size // samples
    cells = samples * components * draws * (dimensions + 1) * (dimensions + 2) // 6
    if cells > limits.MAX_CELLS:
        raise MobsError(
            f"{samples:,} samples, {components} components and {draws:,} draws make {cells:,} cells, "
            f"past the limit of {limits.MAX_CELLS:,}: lower --draws or --components"
        )


def _load_response(archive: Archive, diagnostics: dict[str, Any]) -> Response:
    samples = archive.array("samples", "U", (None,)).tolist()
    n = len(samples)
    distinct = n == len(set(samples)) or "kinship_values" in archive  # a kinship allows for repeated donors
    archive.require(n > 0 and distinct, "its sample names are missing or repeated")
    y = archive.array("y", "fiu", (n,), more_axes=True).astype(np.float64)
    archive.require(y.ndim <= 2, f"`y` has shape {y.shape}")
    names = archive.array("covariate_names", "U", (None,)).tolist()
    sizes, linear, weights, scores = (
        archive.array(name, "f", (n,)) if name in archive else None for name in ("size_factors", *BY_SAMPLE)
    )
    ranks = archive.array("tie_ranks", "iu", (None, n)) if "tie_ranks" in archive else None
    ordered = ranks is None or (len(ranks) > 0 and (np.sort(ranks) == np.arange(n)).all())
    archive.require(ordered, "its `tie_ranks` are not orders of the samples")
    archive.require(sizes is None or (sizes > 0).all(), "a size factor is not positive")
    archive.require(weights is None or (weights > 0).all(), "a weight of the linear test is not positive")
    adjustments, kinship = diagnostics.get("adjustments", {}), None
    archive.require(isinstance(adjustments, dict), "its adjustments are not a JSON object")
    if "kinship_values" in archive:
        values = archive.array("kinship_values", "f", (n,))
        kinship = Kinship(Spectrum(values, archive.array("kinship_vectors", "f", (n, n))))
        share = adjustments.get("heritability")
        archive.require(y.ndim > 1 or (isinstance(share, float) and 0 <= share < 1), "it has no heritability")
    cohort = Cohort(
        samples,
        archive.array("covariates", "f", (n, len(names))),
        names,
        sizes,
        archive.array("strata", "iu", (n,)) if "strata" in archive else None,
        archive.text("strata_name") if "strata_name" in archive else None,
        kinship,
        tuple(archive.array("conditioned", "U", (None,)).tolist()) if "conditioned" in archive else (),
    )
    family = archive.text("family")
    archive.require(family in FAMILY_NAMES, f"its family {family!r} is unknown")
    return Response(
        archive.text("gene"),
        cohort,
        y,
        family,
        archive.text("transform"),
        archive.array("centre", "f", y.shape[1:]),
        archive.array("scale", "f", y.shape[1:]),
        diagnostics.get("tied_share", 0.0),
        archive.text("chrom") if "chrom" in archive else None,
        int(archive.array("position", "iu", ())) if "position" in archive else None,
        linear,
        weights,
        scores,
        ranks,
        adjustments,
        columns=load_columns(archive, y, family),
        reduction=load_reduction(archive, y),
    )


def load_baseline(path: str | os.PathLike[str]) -> Baseline:
    """Read a file written by `mobs fit-baseline` or `Baseline.save`, checking all of it."""
    archive = Archive(os.fspath(path), "baseline", FORMAT_VERSION, "mobs fit-baseline")
    diagnostics = archive.mapping("diagnostics")
    response = _load_response(archive, diagnostics)
    stored = archive.mapping("hyperparameters")
    n = len(response.y)
    allocations = archive.array("allocations", "iu", (None, n))
    try:
        hyper = Hyperparameters(**stored)
        check_size(response, hyper.components, len(allocations))
    except (TypeError, MobsError) as error:
        raise archive.damaged(str(error)) from error
    shape = (len(allocations), hyper.components)
    archive.require(1 <= len(allocations) <= limits.MAX_DRAWS, f"it has {len(allocations):,} draws")
    archive.require(allocations.min() >= 0 and allocations.max() < shape[1], "an allocation is out of range")
    weights = archive.array("weights", "f", shape)
    archive.require(
        (weights >= 0).all() and np.abs(weights.sum(axis=1) - 1).max() < 1e-4, "weights don't sum to 1"
    )
    family = response.bind(hyper)
    parameters = {name: archive.array(name, "f", shape, more_axes=True) for name in family.parameter_names}
    archive.require(family.accepts(parameters), f"its {' or '.join(parameters)} are impossible")
    return Baseline(response, hyper, Draws(allocations.astype(np.uint8), weights, parameters), diagnostics)


def column_arrays(columns: Sequence[Column], reduction: Reduction | None) -> dict[str, Any]:
    """Name the arrays that store the columns and the object. None stands for one that is left out."""
    arrays: dict[str, Any] = {
        "column_names": [column.name for column in columns] or None,
        "column_kinds": [column.kind for column in columns] or None,
    }
    for number, column in enumerate(columns, 1):
        arrays |= {f"levels{number}": column.levels or None, f"expected{number}": column.expected}
    if reduction:
        arrays["object"] = reduction.kind
        arrays |= {
            f"object_{name}": getattr(reduction, name) for name in ("shares", "parts", "mean", "modes")
        }
    return arrays


def _load_column(archive: Archive, number: int, name: str, kind: str, y: np.ndarray) -> Column:
    if kind == "continuous":
        return Column(name, kind)
    if kind == "count":
        expected = archive.array(f"expected{number}", "f", (len(y), 2))
        archive.require((y >= 0).all(), f"a count of {name} is negative")
        archive.require((expected > 0).all(), f"a mean or dispersion of {name} is not positive")
        return Column(name, kind, (), expected)
    levels = tuple(archive.array(f"levels{number}", "U", (2 if kind == "binary" else None,)).tolist())
    archive.require(
        len(levels) > 1 and np.isin(y, range(len(levels))).all(), f"a value of {name} is no level"
    )
    expected = archive.array(f"expected{number}", "f", (len(y), len(levels) - 1))
    archive.require((np.abs(expected) <= WIDEST_LOG).all(), f"the log odds of {name} are impossible")
    return Column(name, kind, levels, expected)


def load_columns(archive: Archive, y: np.ndarray, family: str) -> tuple[Column, ...]:
    chosen, values = FAMILIES[family], y.reshape(len(y), -1).T
    if "column_names" not in archive and not chosen.regressed:
        return ()
    names, kinds = (
        archive.array(key, "U", (len(values),)).tolist() for key in ("column_names", "column_kinds")
    )
    allowed = [chosen.column_kind] if chosen.column_kind else COLUMN_KINDS
    archive.require(set(kinds) <= set(allowed), f"its column types ({', '.join(kinds)}) don't fit its family")
    columns = zip(names, kinds, values, strict=True)
    return tuple(_load_column(archive, number, *column) for number, column in enumerate(columns, 1))


def load_reduction(archive: Archive, y: np.ndarray) -> Reduction | None:
    if "object" not in archive:
        return None
    kind, coordinates = archive.text("object"), y.size // len(y)
    archive.require(kind in OBJECT_KINDS, f"its object {kind!r} is unknown")
    shares = archive.array("object_shares", "f", (coordinates,))
    archive.require(shares.min() >= 0 and shares.sum() < 1.001, "its coordinates' shares are impossible")
    parts = archive.array("object_parts", "f" if kind == "curve" else "U", (None,))
    mean = archive.array("object_mean", "f", (len(parts), None))
    widths = (2, 3) if kind == "landmarks" else (1,)
    archive.require(len(parts) > 0 and mean.shape[1] in widths, f"`object_mean` has shape {mean.shape}")
    return Reduction(
        kind, shares, parts, mean, archive.array("object_modes", "f", (coordinates, *mean.shape))
    )
