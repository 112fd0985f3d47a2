"""Variants as regressors: each one's approximate log Bayes factor against features of the response.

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
from mobs_cli.stats.null.model import NullModel

GRID = 16
"""Genotype rows are multiples of 1/16, which leaves room for dosages, and for a mean in place of no call."""
SINGLE_PRECISION_SAMPLES = 8192  # up to here, float32 leaves a feature 60 steps or more to an SD
PATTERNS_AT_ONCE = 384
CACHED_BYTES = 32 << 20
COLLINEAR = 1e-3
"""A regressor is dropped if the covariates leave less than this share of it. Below, rounding would show."""
LARGEST_FACTOR = 690.0  # its exponential still fits float64, and gives a p-value near 1e-300


def _precision(samples: int) -> tuple[type[np.floating], float]:
    """The type of the products, and the steps to an SD at which a sum over all samples stays exact in it.

    A feature with variance 1 has absolute values that add to at most `samples`, and a row is at most 2.
    """
    dtype = np.float32 if samples <= SINGLE_PRECISION_SAMPLES else np.float64
    return dtype, 2.0 ** (np.finfo(dtype).nmant + 1) / (2.1 * GRID * samples)


def genotype_rows(patterns: Patterns, dtype: type[np.floating] = np.float32) -> np.ndarray:
    """(2, variants, samples): the ALT count and the heterozygotes' indicator, with the mean for no call.

    Each is less its value for the commonest call, so that a rare variant's row is mostly 0.
    """
    commonest = patterns.counts.argmax(axis=1).astype(np.int8)[:, None]
    usual = np.stack([commonest, commonest == 1])
    if isinstance(patterns, WeightedPatterns) or (patterns.counts.sum(axis=1) < patterns.samples).any():
        rows = expected_genotypes(patterns).astype(dtype, copy=False)
        variant, sample = np.nonzero(np.isnan(rows[0]))
        rows[:, variant, sample] = 0
        rows[:, variant, sample] = (rows.sum(axis=2) / patterns.counts.sum(axis=1))[:, variant]
        rows -= usual
        rows *= GRID
        return np.divide(np.rint(rows, out=rows), GRID, out=rows)
    calls = patterns.calls()
    return np.stack([calls - usual[0], (calls == 1).view(np.int8) - usual[1]]).astype(dtype)


def arranged(features: np.ndarray, orders: np.ndarray | None, null: NullModel) -> np.ndarray:
    """(features, orders, samples): the features in each order, or their own, ready for `log_factors`.

    Each is regressed on the covariates anew and brought back to its length, as in Freedman and Lane's scheme.
    """
    n, rank = null.basis.shape
    dtype, steps = _precision(n)
    variances = features.var(axis=1)[:, None]
    features = (features - features.mean(axis=1, keepdims=True)).astype(dtype)
    moved = features[:, None] if orders is None else features.take(orders, axis=1)
    moved = null.residuals(moved.reshape(-1, n)).reshape(moved.shape)
    squares = np.maximum(np.einsum("fpn,fpn->fp", moved, moved), 1e-6 * variances + 1e-30)
    shares = variances / (variances.max() or 1)
    moved *= (steps * np.sqrt((n - rank) * shares / squares)).astype(dtype)[..., None]
    return np.rint(moved, out=moved)


class Regressors:
    """Patterns of calls, with their sums of squares and products after the covariates."""

    def __init__(self, patterns: Patterns, null: NullModel, moments: np.ndarray | None = None) -> None:
        """`moments` are for callers that have them from other regressors with these patterns."""
        self.patterns, self.null = patterns, null
        self._type, self._steps = _precision(patterns.samples)
        starts = range(0, len(patterns), PATTERNS_AT_ONCE)
        self.blocks = [slice(start, start + PATTERNS_AT_ONCE) for start in starts]
        self._rows: dict[int, np.ndarray] = {}
        self.moments = self._moments() if moments is None else moments
        """(5, patterns): AA, AH and HH after the covariates, then AA and HH before, for the genotype rows."""

    def _moments(self) -> np.ndarray:
        n, basis = self.patterns.samples, self.null.basis
        # The intercept is taken out exactly, by the last column: rounding a constant would bias it.
        scale = self._steps * np.sqrt(n)
        columns = np.rint((basis - basis.mean(axis=0)) * scale)
        columns = np.column_stack([columns, np.ones(n)]).astype(self._type)
        units = np.append(np.full(basis.shape[1], 1 / scale), n**-0.5)
        moments = np.empty((5, len(self.patterns)))
        for block in self.blocks:
            rows = self._kept_rows(block)
            fitted = (rows.reshape(-1, n) @ columns).reshape(2, rows.shape[1], -1) * units
            for i, j in ((0, 0), (0, 1), (1, 1)):
                whole = moments[3 + j, block] = np.einsum("vn,vn->v", rows[i], rows[j])
                moments[i + j, block] = whole - (fitted[i] * fitted[j]).sum(axis=1)
        return moments

    def _block_rows(self, block: slice) -> np.ndarray:
        known = self._rows.get(block.start)
        return genotype_rows(self.patterns.take(block), self._type) if known is None else known

    def _kept_rows(self, block: slice) -> np.ndarray:
        rows = self._block_rows(block)
        if (len(self._rows) + 1) * rows.nbytes <= CACHED_BYTES:
            self._rows[block.start] = rows
        return rows

    def loadings(self, test: AssociationTest, features: np.ndarray) -> np.ndarray:
        """(4, variants): p, q, r and e, with a log factor of sum((p A + q H)^2 + (r H)^2) - e over features.

        A and H are an `arranged` feature's products with the two genotype rows.
        """
        aa, ah, hh, whole_a, whole_h = self.moments
        variances = features[test.features].var(axis=1)
        p, q, r, expected = np.zeros((4, len(aa)))
        if test.coding == "additive":
            p = np.where(aa > COLLINEAR * whole_a, aa, np.inf) ** -0.5
        elif test.coding == "genotypic":  # H alone, then what A adds to it
            hh = np.where(hh > COLLINEAR * whole_h, hh, np.inf)
            rest = aa - ah**2 / hh
            p, r = np.where(rest > COLLINEAR * whole_a, rest, np.inf) ** -0.5, hh**-0.5
            q = -p * ah / hh
        else:
            # The three levels' sums are -(A + H) / 2, H and (A - H) / 2. The prior shrinks a level of N
            # samples by N / (N + tau), and the features hold that shrinkage for a level of usual size.
            usual = LEVEL_SHARE * self.patterns.samples
            w0, w1, w2 = ((usual + test.tau_mu) / (self.patterns.counts + test.tau_mu)).T
            p = np.sqrt(w0 + w2) / 2
            q = (w0 - w2) / (4 * p)
            r = np.sqrt(w1 + p * p - q * q)
            expected = (p * p * aa + 2 * p * q * ah + (q * q + r * r) * hh) * variances.sum() / 2
        unit = np.sqrt(variances.max() / 2) / self._steps
        return np.stack([p * unit, q * unit, r * unit, expected]).astype(self._type)

    def block_factors(
        self,
        block: slice,
        codings: Sequence[str],
        loadings: Sequence[np.ndarray],
        features: Iterable[np.ndarray],
    ) -> Iterator[np.ndarray]:
        """For each test's `arranged` features, (variants, orders) log factors in one of `blocks`."""
        rows = self._kept_rows(block)
        for coding, own, moved in zip(codings, loadings, features, strict=True):
            # One product at a time, so that it is squared while still in cache.
            additive, heterozygous = (rows[0] @ one.T for one in moved), (rows[1] @ one.T for one in moved)
            yield _log_factors(coding, own[:, block, None], additive, heterozygous)

    def log_factors(self, tests: Sequence[AssociationTest], features: np.ndarray) -> np.ndarray:
        """(tests, patterns), for the samples in their own order."""
        rows = [arranged(features[test.features], None, self.null)[:, 0] for test in tests]
        columns = np.vstack(rows).T
        products = np.concatenate([self._block_rows(block) @ columns for block in self.blocks], axis=1)
        parts = np.split(products.transpose(0, 2, 1).copy(), np.cumsum(list(map(len, rows)))[:-1], axis=1)
        found = [
            _log_factors(t.coding, self.loadings(t, features), *own)
            for t, own in zip(tests, parts, strict=True)
        ]
        return np.array(found, np.float64)


def _log_factors(
    coding: str, loadings: np.ndarray, additive: Iterable[np.ndarray], heterozygous: Iterable[np.ndarray]
) -> np.ndarray:
    """From each feature's products with the two genotype rows, which are overwritten."""
    p, q, r, expected = loadings

    def squares() -> Iterator[np.ndarray]:
        if coding == "additive":
            yield from (np.square(a, out=a) for a in additive)
            return
        for a, h in zip(additive, heterozygous, strict=True):
            a *= p
            a += q * h
            h *= r
            yield from (np.square(h, out=h), np.square(a, out=a))

    total = reduce(iadd, squares())
    if coding == "additive":
        total *= p * p
    else:
        total -= expected
    return np.clip(total, -LARGEST_FACTOR, LARGEST_FACTOR, out=total)


TAG_R2 = 0.9
NEIGHBOURS = 256


def tag_weights(patterns: Patterns, along: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`weights`, with each pattern's moved to its tag. `along` orders the patterns by position.

    The choice is greedy, as in Carlson and others (2004), within each run of NEIGHBOURS. It looks at no
    response, so a permutation test on the tags is as valid as one on all variants.
    """
    tags = np.arange(len(patterns))
    for run in np.split(along, range(NEIGHBOURS, len(along), NEIGHBOURS)):
        rows = genotype_rows(patterns.take(run))[0]
        sums = rows.sum(axis=1, dtype=np.float64)
        products = rows @ rows.T - np.outer(sums, sums / patterns.samples)
        linked = np.square(products) > np.outer(TAG_R2 * products.diagonal(), products.diagonal())
        free, reach = np.ones(len(run), bool), linked.sum(axis=1)
        for tag in np.argsort(-reach, kind="stable")[: np.count_nonzero(reach > 1)]:
            if free[tag]:
                tags[run[linked[tag] & free]] = run[tag]
                free &= ~linked[tag]
    return np.bincount(tags, weights, len(tags))
