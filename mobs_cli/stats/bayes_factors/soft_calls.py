"""Turns genotype probabilities into weights on the levels 0, 1 and 2."""

import numpy as np

from mobs_cli.stats.bayes_factors.memberships import VALUES_AT_ONCE, WHOLE, Memberships, memberships

STEPS_PER_ALLELE = 10_000
"""A dosage of up to four decimals is kept exactly, in two bytes."""


def genotype_memberships(probabilities: np.ndarray, calls: np.ndarray) -> tuple[Memberships, np.ndarray]:
    """Weigh and mark the rows of float32 (rows, samples, 3) `probabilities` that hold an uncertain call.

    `calls` are the rounded dosages, with -1 where the probabilities are NaN.
    """
    rows, n = calls.shape
    weights, steps = np.empty((rows, 2, n), np.uint8), np.empty((rows, n), np.int16)
    step = max(1, VALUES_AT_ONCE // n)
    for start in range(0, rows, step):
        part = slice(start, start + step)
        two = np.ascontiguousarray(probabilities[part, :, 2])
        any_ = probabilities[part, :, 1] + two
        if gaps := calls[part].min() < 0:
            two, any_ = np.fmax(two, 0), np.fmax(any_, 0)
        steps[part] = np.rint((any_ + two) * np.float32(STEPS_PER_ALLELE))
        if gaps:
            steps[part] |= calls[part] >> 7
        # Rounding the running sums keeps the three weights from passing WHOLE.
        weights[part, 1] = np.rint(two * np.float32(WHOLE))
        weights[part, 0] = np.rint(any_ * np.float32(WHOLE))
    weights[:, 0] -= weights[:, 1]
    uncertain = (np.maximum(calls * np.int16(STEPS_PER_ALLELE), -1) != steps).any(axis=1)
    whole = np.flatnonzero(~uncertain)  # a dosage of 1 may still be half 0 and half 2
    uncertain[whole] = (weights[whole, 0] != (calls[whole] == 1) * np.uint8(WHOLE)).any(axis=1)
    if not uncertain.all():
        weights, steps = weights[uncertain], steps[uncertain]
    return memberships(weights, steps, np.full(len(steps), 1 / STEPS_PER_ALLELE)), uncertain


def expected_counts(rows: Memberships) -> np.ndarray:
    """Give the called samples' (rows, 3) expected genotypes, whose copies of ALT are the dosages' sum."""
    n = rows.steps.shape[1]
    absent = np.count_nonzero(rows.steps < 0, axis=1) if rows.steps.min() < 0 else np.zeros(len(rows))
    called, alt = n - absent, (rows.steps.sum(axis=1) + absent) / STEPS_PER_ALLELE
    two = np.clip(rows.sizes[:, 2] * called / n, np.maximum(alt - called, 0), alt / 2)
    return np.column_stack([called - alt + two, alt - 2 * two, two])
