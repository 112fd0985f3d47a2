"""Turns arrays of predictors into the chunks that a file would give: levels, measurements or soft calls."""

from dataclasses import replace

import numpy as np

from mobs_cli import limits
from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.calls import dosage_probabilities, round_dosages
from mobs_cli.io.genotypes.dosages import ROUNDING_ERROR, are_flat
from mobs_cli.io.genotypes.source import MISSING, Chunk
from mobs_cli.io.tables.levels import MOST_WHOLE_LEVELS

SUM_TOLERANCE = 0.02  # of three probabilities that were rounded to two decimals


def _floats(block: np.ndarray) -> np.ndarray:
    try:
        return block.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise MobsError(f"predictors must be numbers ({error}): code the levels from 0") from error


def _levels(block: np.ndarray) -> np.ndarray:
    if block.dtype.kind not in "iub":
        block = np.nan_to_num(_floats(block), nan=MISSING)
    if block.size and (block.max() >= limits.MAX_LEVELS or (block.dtype.kind == "f" and (block % 1).any())):
        raise MobsError(
            f"predictors must be whole numbers from 0 to {limits.MAX_LEVELS - 1}, or negative or NaN where "
            "missing: code levels from 0, or give soft_calls=True for dosages or knots= for measurements"
        )
    return np.ascontiguousarray(np.where(block < 0, np.int8(MISSING), block.astype(np.int8)))


def _measurements(values: np.ndarray) -> Chunk:
    """Read rows as continuous by the rule of tables, or where their whole numbers can't be levels.

    Among levels, one negative number is the code for missing, as it is without knots. Two can't be.
    """
    if np.isinf(values).any():
        raise MobsError("predictors hold an infinite value: correct it, or make it NaN")
    lowest = np.fmin.reduce(values, axis=1, keepdims=True)
    negatives = (lowest < values) & (values < 0)
    continuous = ((values % 1 > 0) | negatives | (values >= limits.MAX_LEVELS)).any(axis=1)
    whole = np.flatnonzero(~continuous)
    continuous[whole] = (np.diff(np.sort(values[whole], axis=1), axis=1) > 0).sum(axis=1) >= MOST_WHOLE_LEVELS
    calls = _levels(np.where(continuous[:, None], values * 0, values))
    return Chunk(b"", calls, values=np.where(continuous[:, None], values, np.nan), continuous=continuous)


def _dosages(values: np.ndarray, soft_calls: bool) -> Chunk:
    if (values > 2 + ROUNDING_ERROR).any():
        raise MobsError("genotypes must count ALT alleles: from 0 to 2, or negative or NaN where missing")
    dosages = np.where(values < 0, np.nan, values).astype(np.float32, order="C")
    chunk = Chunk(b"", round_dosages(dosages, 0.5, set()))
    if soft_calls:
        chunk.probabilities = dosage_probabilities(dosages, chunk.calls)
    elif (np.abs(dosages - chunk.calls) > 0).any():
        chunk.warnings.add("the genotypes are dosages, and are rounded to calls: soft_calls=True keeps them")
    return chunk


def _probabilities(values: np.ndarray) -> Chunk:
    sums = values[..., :1] + values[..., 1:2] + values[..., 2:]
    sums[sums == 0] = np.nan  # as Oxford's formats write a missing call
    if (values < 0).any() or (np.abs(sums - 1) > SUM_TOLERANCE).any():
        raise MobsError("a sample's three probabilities must sum to 1, or be 0 or NaN where it is missing")
    probabilities = np.ascontiguousarray(values / sums, np.float32)
    probabilities[are_flat(probabilities, 1)] = np.nan
    calls = round_dosages(probabilities[..., 1] + 2 * probabilities[..., 2], 0.5, set())
    return Chunk(b"", calls, probabilities=probabilities)


def genotype_chunk(sites: bytes, block: np.ndarray, soft_calls: bool) -> Chunk:
    """Read (variants, samples) calls or dosages, as `cis` and `trans` take them."""
    are_calls = block.dtype.kind in "iub" and not soft_calls and block.max(initial=0) <= 2
    chunk = Chunk(b"", _levels(block)) if are_calls else _dosages(_floats(block), soft_calls)
    return replace(chunk, sites=sites)


def array_chunk(block: np.ndarray, knots: int | None = None, soft_calls: bool = False) -> Chunk:
    """Read (predictors, samples), or with `soft_calls` also (predictors, samples, 3)."""
    if knots is not None and (not isinstance(knots, int | np.integer) or not 2 <= knots <= limits.MAX_KNOTS):
        raise MobsError(f"knots is {knots!r}: give a whole number from 2 to {limits.MAX_KNOTS}")
    if knots and soft_calls:
        raise MobsError("knots= is for measurements and soft_calls= is for genotypes: give one of them")
    if block.ndim == 3 and not (soft_calls and block.shape[2] == 3):
        raise MobsError("a third axis of predictors is for three probabilities, with soft_calls=True")
    if soft_calls:
        return _probabilities(_floats(block)) if block.ndim == 3 else _dosages(_floats(block), True)
    return _measurements(_floats(block)) if knots else Chunk(b"", _levels(block))
