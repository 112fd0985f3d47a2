"""Compute each variant's approximate log Bayes factor against features of the response.

A factor is the same to the last bit whichever variants and permutations are computed with it. Genotypes and
features are rounded to grids on which every partial sum is exact, so the order that BLAS adds in is moot.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from operator import iadd

import numpy as np

from mobs_cli.stats.association.features import AssociationTest
from mobs_cli.stats.bayes_factors.patterns import Patterns
from mobs_cli.stats.bayes_factors.second_order import LEVEL_SHARE
from mobs_cli.stats.bayes_factors.weighted import WeightedPatterns, expected_genotypes
from mobs_cli.stats.null.residualiser import COLLINEAR_ROUNDED, Residualiser

GRID = 16
"""Genotype rows are multiples of 1/16, which leaves room for dosages, and for a mean in place of no call."""
SAMPLES_AT_ONCE = 2048
"""A float32 sum over this many samples is exact. The sums of larger cohorts add these in a fixed order."""
PATTERNS_AT_ONCE = 384
CACHED_BYTES = 32 << 20
LARGEST_FACTOR = 690.0  # its exponential still fits float64, and gives a p-value near 1e-300


def _steps(samples: int) -> float:
    """Return the steps to a feature's SD: 1,400 with 358 samples, 110 with 10,000 and 35 with 100,000.

    With variance 1, its absolute values add to at most sqrt(samples * m) over m samples. A row is at most 2.
    """
    return 2.0**24 / (2.1 * GRID * (samples * min(samples, SAMPLES_AT_ONCE)) ** 0.5)


def _sample_runs(samples: int) -> list[slice]:
    return [slice(start, start + SAMPLES_AT_ONCE) for start in range(0, samples, SAMPLES_AT_ONCE)]


def _product(rows: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Multiply (..., variants, samples) genotype rows by (k, samples) features, to (..., variants, k)."""
    return reduce(iadd, (rows[..., run] @ features[:, run].T for run in _sample_runs(rows.shape[-1])))


def genotype_rows(patterns: Patterns) -> np.ndarray:
    """Return float32 (2, variants, samples) ALT counts and heterozygotes' indicators. No call takes the mean.

    Each is less its value for the commonest call, so that a rare variant's row is mostly 0.
    """
    commonest = patterns.counts.argmax(axis=1).astype(np.int8)[:, None]
    usual = np.stack([commonest, commonest == 1])
    if isinstance(patterns, WeightedPatterns) or patterns.counts.sum() < patterns.samples * len(patterns):
        rows = expected_genotypes(patterns)
        variant, sample = np.divmod(np.flatnonzero(np.isnan(rows[0])), patterns.samples)
        rows[:, variant, sample] = 0
        rows[:, variant, sample] = (rows.sum(axis=2) / patterns.counts.sum(axis=1))[:, variant]
        rows -= usual
        rows *= GRID
        return np.divide(np.rint(rows, out=rows), GRID, out=rows)
    calls = patterns.calls()
    rows = np.empty((2, *calls.shape), np.float32)
    rows[0], rows[1] = calls - usual[0], (calls == 1).view(np.int8) - usual[1]
    return rows


def rounded_features(
    features: np.ndarray, residualiser: Residualiser, orders: np.ndarray | None = None
) -> np.ndarray:
    """Put (features, samples) on their grid, as (features, orders, samples). By default they don't move.

    Each is regressed on the covariates anew and brought back to its length, as in Freedman and Lane's scheme.
    """
    n, variances = features.shape[1], features.var(axis=1)[:, None]
    features = (features - features.mean(axis=1, keepdims=True)).astype(np.float32)
    moved = features[:, None] if orders is None else features.take(orders, axis=1)
    moved = residualiser.residuals(moved.reshape(-1, n)).reshape(moved.shape)
    squares = np.maximum(np.einsum("fpn,fpn->fp", moved, moved), 1e-6 * variances + 1e-30)
    shares = variances / (variances.max() or 1)
    moved *= (_steps(n) * np.sqrt(residualiser.freedom * shares / squares)).astype(np.float32)[..., None]
    return np.rint(moved, out=moved)


class Regressors:
    """Holds patterns of calls, with their sums of squares and products after the covariates."""

    def __init__(
        self, patterns: Patterns, residualiser: Residualiser, moments: np.ndarray | None = None
    ) -> None:
        """Compute the `moments`, unless the caller has them from other regressors with these patterns."""
        self.patterns, self.residualiser = patterns, residualiser
        starts = range(0, len(patterns), PATTERNS_AT_ONCE)
        self.blocks = [slice(start, start + PATTERNS_AT_ONCE) for start in starts]
        self._rows: dict[int, np.ndarray] = {}
        self.moments = self._moments() if moments is None else moments
        """The (5, patterns) rows are AA, AH and HH after the covariates, then AA and HH before them, where A
        and H are the two `genotype_rows`."""

    def take(self, patterns: np.ndarray | slice) -> "Regressors":
        return Regressors(self.patterns.take(patterns), self.residualiser, self.moments[:, patterns])

    def _moments(self) -> np.ndarray:
        n, basis = self.patterns.samples, self.residualiser.basis
        # The intercept is taken out exactly, by the last row: rounding a constant would bias it.
        scale = _steps(n) * np.sqrt(n)
        covariates = np.vstack(
            [np.rint((basis - basis.mean(axis=0)) * scale).T, np.ones(n)], dtype=np.float32
        )
        units = np.append(np.full(basis.shape[1], 1 / scale), n**-0.5)
        moments = np.empty((5, len(self.patterns)))
        for block in self.blocks:
            rows = self.rows(block)
            fitted = _product(rows, covariates) * units
            for i, j in ((0, 0), (0, 1), (1, 1)):
                parts = [np.vecdot(rows[i, :, run], rows[j, :, run]) for run in _sample_runs(n)]
                whole = moments[3 + j, block] = np.sum(parts, axis=0, dtype=np.float64)
                moments[i + j, block] = whole - np.vecdot(fitted[i], fitted[j])
        return moments

    def rows(self, block: slice, keep: bool = True) -> np.ndarray:
        """Return the `genotype_rows` of one of the `blocks`, and `keep` them for later if there is room."""
        if (rows := self._rows.get(block.start)) is None:
            rows = genotype_rows(self.patterns.take(block))
            if keep and (len(self._rows) + 1) * rows.nbytes <= CACHED_BYTES:
                self._rows[block.start] = rows
        return rows

    def loadings(self, test: AssociationTest, features: np.ndarray) -> np.ndarray:
        """Return (4, patterns) p, q, r and e. A log factor is sum((p A + q H)^2 + (r H)^2) - e over features.

        A and H are the products of one of the `rounded_features` with the two genotype rows.
        """
        aa, ah, hh, whole_a, whole_h = self.moments
        variances = features[test.features].var(axis=1)
        loadings = p, q, r, expected = np.zeros((4, len(aa)))
        if test.coding == "additive":
            p[:] = 1 / np.sqrt(np.where(aa > COLLINEAR_ROUNDED * whole_a, aa, np.inf))
        elif test.coding == "genotypic":  # H alone, then what A adds to it
            hh = np.where(hh > COLLINEAR_ROUNDED * whole_h, hh, np.inf)
            rest = aa - ah**2 / hh
            p[:], r[:] = 1 / np.sqrt([np.where(rest > COLLINEAR_ROUNDED * whole_a, rest, np.inf), hh])
            q[:] = -p * ah / hh
        else:
            # The three levels' sums are -(A + H) / 2, H and (A - H) / 2. The prior shrinks a level of N
            # samples by N / (N + tau), and the features hold that shrinkage for a level of usual size.
            usual = LEVEL_SHARE * self.patterns.samples
            w0, w1, w2 = ((usual + test.tau_mu) / (self.patterns.counts + test.tau_mu)).T
            p[:] = np.sqrt(w0 + w2) / 2
            q[:] = (w0 - w2) / (4 * p)
            r[:] = np.sqrt(w1 + p * p - q * q)
            expected[:] = (p * p * aa + 2 * p * q * ah + (q * q + r * r) * hh) * variances.sum() / 2
        loadings[:3] *= np.sqrt(variances.max() / 2) / _steps(self.patterns.samples)
        return loadings.astype(np.float32)

    def log_factors(self, tests: Sequence[AssociationTest], features: np.ndarray) -> np.ndarray:
        """Return (tests, patterns) log factors for the (features, samples) as they were observed."""
        rounded = [rounded_features(features[test.features], self.residualiser)[:, 0] for test in tests]
        together = np.vstack(rounded)
        products = np.empty((2, len(together), len(self.patterns)), np.float32)
        for block in self.blocks:
            products[..., block] = _product(self.rows(block, keep=False), together).swapaxes(1, 2)
        parts = np.split(products, np.cumsum(list(map(len, rounded)))[:-1], axis=1)
        each = zip(tests, parts, strict=True)
        return np.array([_log_factors(t, self.loadings(t, features), *part) for t, part in each], np.float64)


def permuted_factors(
    test: AssociationTest, loadings: np.ndarray, rows: np.ndarray, features: np.ndarray
) -> np.ndarray:
    """Return (variants, orders) log factors, from the variants' loadings and rows and `rounded_features`."""
    # One product at a time, so that it is squared while still in cache.
    additive, heterozygous = (
        (_product(rows[0], f) for f in features),
        (_product(rows[1], f) for f in features),
    )
    return _log_factors(test, loadings[..., None], additive, heterozygous)


def _log_factors(
    test: AssociationTest,
    loadings: np.ndarray,
    additive: Iterable[np.ndarray],
    heterozygous: Iterable[np.ndarray],
) -> np.ndarray:
    """Add up each feature's products with the two genotype rows, which are overwritten."""
    p, q, r, expected = loadings

    def squares() -> Iterator[np.ndarray]:
        if test.coding == "additive":
            yield from (np.square(a, out=a) for a in additive)
            return
        for a, h in zip(additive, heterozygous, strict=True):
            a *= p
            a += q * h
            h *= r
            yield from (np.square(h, out=h), np.square(a, out=a))

    total = reduce(iadd, squares())
    if test.coding == "additive":
        total *= p * p
    else:
        total -= expected
    if total.max() > LARGEST_FACTOR or expected.max() > LARGEST_FACTOR:
        np.clip(total, -LARGEST_FACTOR, LARGEST_FACTOR, out=total)
    return total


TAG_R2 = 0.9
NEIGHBOURS = 256


def tag_weights(patterns: Patterns, along: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Move each pattern's weight to its tag. `along` orders the patterns by position.

    The choice is greedy, as in Carlson and others (2004), within each run of NEIGHBOURS. It looks at no
    response, so a permutation test on the tags is as valid as one on all variants.
    """
    tags = np.arange(len(patterns))
    for run in np.split(along, range(NEIGHBOURS, len(along), NEIGHBOURS)):
        rows = genotype_rows(patterns.take(run))[0]
        sums = _product(rows, np.ones((1, patterns.samples), np.float32))[:, 0].astype(np.float64)
        products = _product(rows, rows) - np.outer(sums, sums / patterns.samples)
        linked = np.square(products) > np.outer(TAG_R2 * products.diagonal(), products.diagonal())
        free, reach = np.ones(len(run), bool), np.count_nonzero(linked, axis=1)
        for tag in np.argsort(-reach, kind="stable")[: np.count_nonzero(reach > 1)].tolist():
            if free[tag]:
                tags[run[linked[tag] & free]] = run[tag]
                free &= ~linked[tag]
    return np.bincount(tags, weights, len(tags))
