"""Turns a long table's rows into each sample's curve, graph or shape, and then into its coordinates."""

import logging
from dataclasses import replace

import numpy as np

from mobs_cli.engine.cohort import Cohort
from mobs_cli.engine.response import Response, check_samples, prepare_response
from mobs_cli.errors import MobsError
from mobs_cli.io.tables.cells import some
from mobs_cli.io.tables.long import LongTable
from mobs_cli.stats.null.columns import Column
from mobs_cli.stats.objects import (
    Irreducible,
    Reduction,
    aligned_shapes,
    curve_coordinates,
    principal_coordinates,
)

log = logging.getLogger(__name__)

FEWEST_POINTS = 3
"""Two points are only a line, and two landmarks have no shape."""
MOST_VALUES = 200_000_000
LARGEST = 1e100
LEAST_KEPT = 0.5


def with_values(table: LongTable, kind: str) -> np.ndarray:
    """Mark the usable samples. A curve does without a missing point, but a graph or shape must be whole."""
    gaps, samples = np.isnan(table.numbers).any(axis=1), table.codes[:, 0]
    if kind == "curve":
        return np.bincount(samples[~gaps], minlength=len(table.samples)) > 0
    return np.bincount(samples[gaps], minlength=len(table.samples)) == 0


def _refuse(table: LongTable, bad: np.ndarray, fault: str, cure: str) -> None:
    """Refuse the samples that `bad` marks. `fault` is that of the first of them."""
    first, *others = (table.samples[sample] for sample in np.flatnonzero(bad))
    more = f" (and {len(others):,} more: {some(others)})" if others else ""
    raise MobsError(f"{table.path}: sample {first}{more} {fault}: {cure}, or leave it out with --samples")


def _logged(table: LongTable, kind: str) -> LongTable:
    """Take the log1p of a curve's values or of a graph's weights."""
    if kind == "landmarks":
        raise MobsError("--object landmarks can't take log1p, as positions have no origin: drop --transform")
    values = table.numbers[:, -1:]
    if (low := (values <= -1).any(axis=1)).any():
        line = table.lines[low.argmax()]
        raise MobsError(f"{table.path}: line {line}: {values[low][0, 0]:g} has no log1p: drop --transform")
    return replace(table, numbers=np.hstack([table.numbers[:, :-1], np.log1p(values)]))


def _curves(table: LongTable, basis: np.ndarray, wanted: int | None) -> tuple[np.ndarray, Reduction]:
    kept = ~np.isnan(table.numbers).any(axis=1)
    samples, (times, values) = table.codes[kept, 0], table.numbers[kept].T
    points = np.bincount(np.unique(np.column_stack([samples, times]), axis=0)[:, 0].astype(np.intp))
    if (few := points < FEWEST_POINTS).any():
        count = points[few][0]
        fault = f"has values at {count} time{'s' * int(count > 1)}, and a curve needs {FEWEST_POINTS}"
        _refuse(table, few, fault, "add points")
    if repeats := len(samples) - points.sum():
        log.warning(f"{table.path}: {repeats:,} rows repeat a sample's time, and are taken for replicates")
    return curve_coordinates(samples, times, values, basis, wanted)


def _dense(
    table: LongTable, parts: np.ndarray, values: np.ndarray, names: list[str], what: str
) -> np.ndarray:
    """Return (samples, parts, width), NaN where a sample has no row. `parts` places each row in `names`."""
    if len(table.samples) * len(names) > MOST_VALUES:
        raise MobsError(f"{table.path}: {len(names):,} {what}s for each sample are too many: use fewer")
    result = np.full((len(table.samples), len(names), values.shape[1]), np.nan)
    samples = table.codes[:, 0]
    _, first = np.unique(samples * len(names) + parts, return_index=True)
    result[samples[first], parts[first]] = values[first]
    if (differs := ~np.isclose(result[samples, parts], values, 1e-6, 0).all(axis=1)).any():
        row = int(differs.argmax())
        raise MobsError(
            f"{table.path}: line {table.lines[row]}: sample {table.samples[samples[row]]} has the {what} "
            f"{names[parts[row]]} twice, with different values: keep one"
        )
    return result


def _edges(table: LongTable) -> tuple[list[str], np.ndarray]:
    """Return the edges' names, and (samples, edges, 1) weights."""
    nodes = sorted(table.parts)  # so that the order of the rows doesn't matter
    ends = np.searchsorted(nodes, table.parts)[table.codes[:, 1:]]
    weights = table.numbers if table.numbers.shape[1] else np.ones((len(ends), 1))
    # A to B and B to A are one edge, unless some sample gives them different weights.
    plain = np.column_stack([table.codes[:, 0], np.sort(ends), weights.astype(np.float32)])
    listed = np.column_stack([table.codes[:, 0], ends])
    distinct = [len(np.unique(rows, axis=0)) for rows in (plain[:, :3], plain, listed)]
    directed = distinct[0] < min(distinct[1:])
    if directed:
        log.info(
            f"{table.path}: some edges have another weight each way, so the graphs are taken as directed"
        )
    pairs, parts = np.unique((ends if directed else np.sort(ends)) @ [len(nodes), 1], return_inverse=True)
    names = [
        f"{nodes[a]}{'>' if directed else '~'}{nodes[b]}"
        for a, b in zip(*divmod(pairs, len(nodes)), strict=True)
    ]
    graphs = _dense(table, parts, weights, names, "edge")
    absent = np.isnan(graphs[..., 0])
    # Where most samples list every edge, a gap is a lost row. Otherwise only the edges that exist are listed.
    if table.numbers.shape[1] and 0 < absent.any(axis=1).mean() < 0.5:
        sample, edge = np.argwhere(absent)[0]
        fault = f"has {np.sum(~absent[sample])} of the {len(names)} edges, and lacks {names[edge]}"
        _refuse(table, absent.any(axis=1), fault, "add the rows, with weight 0 where there is no edge")
    if absent.any():
        log.info(
            f"{table.path}: an edge that a sample doesn't list has weight 0 ({absent.mean():.0%} of all)"
        )
    return names, np.nan_to_num(graphs)


def _shapes(table: LongTable) -> tuple[list[str], np.ndarray]:
    """Return the landmarks' names, and (samples, landmarks, 2 or 3) aligned places."""
    used = np.unique(table.codes[:, 1])
    names = sorted((table.parts[part] for part in used), key=lambda name: (len(name), name))  # 2 before 10
    place = {name: number for number, name in enumerate(names)}
    parts = np.array([place.get(name, -1) for name in table.parts])[table.codes[:, 1]]
    landmarks = _dense(table, parts, table.numbers, names, "landmark")
    absent = np.isnan(landmarks[..., 0])
    if (stray := (~absent).mean(axis=0) < 0.5).any():
        row = int(stray[parts].argmax())
        raise MobsError(
            f"{table.path}: line {table.lines[row]}: most samples lack the landmark {names[parts[row]]}: "
            "give all samples the same landmarks"
        )
    if absent.any():
        sample, landmark = np.argwhere(absent)[0]
        fault = f"has {np.sum(~absent[sample])} of the {len(names)} landmarks, and lacks {names[landmark]}"
        _refuse(table, absent.any(axis=1), fault, "add the rows")
    if len(names) < FEWEST_POINTS:
        raise MobsError(f"{table.path}: a shape needs {FEWEST_POINTS} landmarks, not {len(names)}: add more")
    if (flat := ~np.ptp(landmarks, axis=1).any(axis=1)).any():
        _refuse(table, flat, "has all its landmarks in one place", "correct them")
    return names, aligned_shapes(landmarks)


def object_response(
    table: LongTable, kind: str, wanted: int | None, cohort: Cohort, transform: str, seed: int
) -> Response:
    """Make a Gaussian response of coordinates. The table's samples are the cohort's, all `with_values`."""
    basis = check_samples(table.name, cohort, "none").null_model().basis
    if (huge := (np.abs(table.numbers) > LARGEST).any(axis=1)).any():
        raise MobsError(f"{table.path}: line {table.lines[huge.argmax()]}: a value is too large: correct it")
    if transform.startswith("log1p"):  # of the measurements, as coordinates can be negative
        table = _logged(table, kind)
    try:
        if kind == "curve":
            coordinates, reduction = _curves(table, basis, wanted)
        else:
            names, objects = _edges(table) if kind == "graph" else _shapes(table)
            coordinates, reduction = principal_coordinates(kind, np.array(names), objects, basis, wanted)
    except Irreducible as error:
        raise MobsError(f"{table.path}: {error}") from error
    shares = reduction.shares
    keep = f"{len(shares)} coordinates keep" if len(shares) > 1 else "1 coordinate keeps"
    log.info(
        f"{table.name}: {keep} {shares.sum():.0%} of the variance between samples "
        f"({', '.join(f'{share:.0%}' for share in shares)})"
    )
    columns = [Column(f"PC{number + 1}", "continuous") for number in range(len(shares))]
    ranks = "rank-normal" if transform.endswith("rank-normal") else "none"
    response = prepare_response(table.name, coordinates, cohort, "gaussian", ranks, seed, columns)
    if shares.sum() < LEAST_KEPT:
        lost = f"the coordinates keep only {shares.sum():.0%} of the variance, and miss effects on the rest"
        response = replace(response, warnings=[*response.warnings, f"{lost}: consider raising --coordinates"])
    return replace(response, transform=transform, reduction=reduction)
