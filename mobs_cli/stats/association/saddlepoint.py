"""Give the tail probabilities of a variant's scores when a gene's ranks are in random order.

The normal score is light-tailed, so regression's own p-values serve it. Its square and the shape features
are not: a few minor homozygotes with extreme ranks give scores that a chi-square would call one in a
billion. Their tails come from the double saddlepoint approximation (Skovgaard 1987) to the permutation
distribution, which depends on the variant only through the sizes and values of its genotype classes.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, betaln, chdtrc, log_ndtr, logsumexp, ndtri

STEP = 0.25
"""The tables give -ln p at scores that are this far apart. Interpolation is then within 1% in p."""
FEWEST_CARRIERS, FEWEST_FOR_SHAPE = 8, 50
"""With fewer carriers, or samples, a score takes too few values to have a smooth tail, and is not tested."""
CLASS_STEPS = np.array([0.04, 0.15, 0.3])
"""Variants share a table if asinh of the three numbers of `_jacobi_terms` agree to within these."""
STRONGEST_TILT, TILT_RATIO, NEWTON_STEPS = 4.0, 1.3, 3
DIRECTIONS, POOLS = 4096, 14
CLASSES_AT_ONCE = 32
DISCOUNT, DISCOUNT_PER_CARRIER = np.array([0.0, 0.02, 0.008]), np.array([0.0, 0.4, 0.04])
"""These shares are taken off a rare variant's scores in the three tables, as simulation calls for. Its
light tail ends abruptly, where all carriers are central, and covariates or rounded classes blur that end."""
ABOVE, BELOW, LENGTH = range(3)
"""A class of variants has tables for its variance score, for minus that, and for its shape scores' length."""


def regression_neg_log_p(explained: np.ndarray, freedom: int, genotypic: bool = False) -> np.ndarray:
    """Return -ln p of the share that one regressor, or two if `genotypic`, fit in `freedom` dimensions."""
    a, left = (freedom - 1) / 2, np.maximum(1 - explained.astype(np.float64), 1e-7)
    if genotypic:  # the F test on two degrees of freedom has a closed form
        return (1 - freedom / 2) * np.log(left)
    p = betainc(a, 0.5, left)
    neg_log_p = -np.log(np.maximum(p, 1e-300))
    tiny = p < 1e-280  # the first term of the series takes over before p underflows
    neg_log_p[tiny] = np.log(a) + betaln(a, 0.5) - a * np.log(left[tiny]) + np.log1p(-left[tiny]) / 2
    return neg_log_p


def _jacobi_terms(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return (variants, 3) numbers that fix five moments of centred rows, and their effective carriers.

    Golub and Welsch (1969) turn them into three classes with those moments. For plain calls these are the
    genotypes. They also stand in for calls that are imputed, or regressed on covariates.
    """
    x = rows / np.sqrt(np.maximum(np.square(rows).mean(axis=1, keepdims=True), 1e-30))
    squares = x * x
    skewness = (squares * x).mean(axis=1)
    bend = np.square(squares - skewness[:, None] * x - 1)  # the second orthogonal polynomial, squared
    spare = bend.mean(axis=1)  # the kurtosis beyond the least that this skewness allows
    terms = np.column_stack([skewness, np.sqrt(spare), (bend * x).mean(axis=1) / np.maximum(spare, 1e-9)])
    return terms, rows.shape[1] / (spare + skewness**2 + 1)


def _three_classes(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the classes' (3, variants) values, with mean 0 and variance 1, and shares of the samples."""
    jacobi = np.zeros((len(terms), 3, 3))
    jacobi[:, 1, 0], jacobi[:, 1, 1], jacobi[:, 2, 2] = 1, terms[:, 0], terms[:, 2]
    jacobi[:, 2, 1] = np.maximum(terms[:, 1], 0.03)  # two classes get a nearly empty third
    values, vectors = np.linalg.eigh(jacobi)
    return values.T, vectors[:, 0].T ** 2


def _from_both_ends(count: int, ratio: float, widest: int) -> np.ndarray:
    """Cut range(count) into runs that are single at its ends and longer within, and return their starts."""
    starts, width = [0], 1.0
    while (start := starts[-1] + min(int(width), widest)) < count // 2:
        starts.append(start)
        width *= ratio
    return np.unique([*starts, count // 2, *(count - start for start in starts[1:])])


def _grouped(ascending: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sum up (rows, samples) values as about 30 groups, and return their standardised means and sizes."""
    n = ascending.shape[1]
    starts = _from_both_ends(n, max(1.4, n**0.075), max(1, n // 10))
    sizes = np.diff(starts, append=n).astype(np.float64)
    means = np.add.reduceat(ascending - ascending.mean(axis=1, keepdims=True), starts, axis=1) / sizes
    return means / np.sqrt(np.square(means) @ sizes / n)[:, None], sizes


def _directions(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Choose a few ascending rows to stand for all unit combinations of the features, with their shares.

    Combinations are pooled by the weight of their upper tails, most finely among the heaviest, which make
    nearly all of the far tail.
    """
    directions = np.random.default_rng(0).standard_normal((DIRECTIONS, len(features)))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    weights = [np.exp(1.5 * some @ features).sum(axis=1) for some in np.split(directions, 64)]
    order = np.argsort(-np.concatenate(weights))
    pools = np.split(order, np.unique(np.geomspace(8, 0.8 * DIRECTIONS, POOLS - 1).astype(int)))
    members = (directions[pool[:: -(-len(pool) // 32)]] for pool in pools)
    rows = np.array([np.sort(some @ features, axis=1).mean(axis=0) for some in members])
    return rows, np.array([len(pool) for pool in pools]) / DIRECTIONS


def _upper_tails(groups: np.ndarray, sizes: np.ndarray, terms: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return the (variants, features, scores) ln chance that the standardised sum of x f reaches a score.

    Each sample joins class j with probability in step with share_j exp(t x_j f + a_j). The tilt t moves the
    sum, and Newton's method finds the a that keep the classes' sizes. Axes: class, variant, feature, group.
    """
    n = sizes.sum()
    values, shares = _three_classes(terms)
    x, wanted = values[:, :, None, None], n * shares[:, :, None]
    xf = x * groups
    flat_determinant = n * n * shares.prod(axis=0)[:, None]
    a = np.zeros((3, len(terms), len(groups)))
    reached, roots = [np.zeros(a.shape[1:])], [np.zeros(a.shape[1:])]
    tilt = 0.7 / np.sqrt(n)
    while tilt < STRONGEST_TILT:
        for _ in range(NEWTON_STEPS):
            logits = tilt * xf + (a + np.log(shares)[:, :, None])[..., None]
            peak = logits.max(axis=0)
            p = np.exp(np.maximum(logits - peak, -60))
            total = p[0] + p[1] + p[2]
            p /= total
            mean = p[0] * xf[0] + p[1] * xf[1] + p[2] * xf[2]
            members, centred = p * sizes, xf - mean
            gap = wanted - members.sum(axis=-1)
            # The covariances of the sizes of classes 1 and 2, and of these with the sum.
            h01, h02, h12 = ((members[i] * p[j]).sum(axis=-1) + 1e-12 for i, j in ((0, 1), (0, 2), (1, 2)))
            h11, h22, determinant = h01 + h12, h02 + h12, h01 * h02 + h01 * h12 + h02 * h12
            step = np.stack([h22 * gap[1] + h12 * gap[2], h12 * gap[1] + h11 * gap[2]]) / determinant
            held = (a * wanted).sum(axis=0)
            largest = np.abs(step).max(axis=0)
            a[1:] += step / np.maximum(1, largest / 2)
        c1, c2 = (members[1:] * centred[1:]).sum(axis=-1)
        variance = (members * centred * centred).sum(axis=0).sum(axis=-1)
        variance -= (h22 * c1 * c1 + 2 * h12 * c1 * c2 + h11 * c2 * c2) / determinant
        # The last step is applied to first order, which is as good as one more iteration.
        reach = (mean * sizes).sum(axis=-1) + c1 * step[0] + c2 * step[1]
        rate = tilt * reach + held - ((peak + np.log(total)) * sizes).sum(axis=-1)
        rate += (gap[1] * step[0] + gap[2] * step[1]) / 2
        r = np.sqrt(2 * np.maximum(rate, 1e-9))
        u = tilt * np.sqrt(np.maximum(variance * determinant / flat_determinant, 1e-30))
        root, score = r + np.log(u / r) / r, reach * np.sqrt(n - 1) / n  # Barndorff-Nielsen's r*
        # Near the largest possible sum the approximation turns back. The curve stops there.
        good = (largest < 0.5) & (score > reached[-1]) & ((root > roots[-1]) | (len(roots) == 1))
        reached.append(np.where(good, score, reached[-1]))
        roots.append(np.where(good, root, roots[-1]))
        tilt, a = tilt * TILT_RATIO, a * TILT_RATIO
    curves = zip(*(np.stack(part, axis=-1).reshape(-1, len(part)) for part in (reached, roots)), strict=True)
    return log_ndtr(-np.array([np.interp(scores, *curve) for curve in curves])).reshape(*a.shape[1:], -1)


def _look_up(tables: np.ndarray, rows: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Interpolate -ln p of `scores`, which are not negative, each in its row of the (rows, scores) tables."""
    place = np.minimum(scores.astype(np.float64) / STEP, tables.shape[1] - 1.001)
    knot = place.astype(np.intp)
    low = tables[rows, knot]
    return low + (place - knot) * (tables[rows, knot + 1] - low)


@dataclass(frozen=True)
class VariantTails:
    """Holds the null distributions of some variants' variance and shape scores."""

    tables: np.ndarray
    """These (classes, 3, scores) tables give -ln p."""
    classes: np.ndarray
    """Each variant belongs to one of those classes."""

    def _look_up(self, variants: np.ndarray, side: np.ndarray | int, scores: np.ndarray) -> np.ndarray:
        return _look_up(
            self.tables.reshape(-1, self.tables.shape[2]), 3 * self.classes[variants] + side, scores
        )

    def variance(self, scores: np.ndarray, variants: np.ndarray) -> np.ndarray:
        """Return -ln of the two-sided p-values of z-scores that have been multiplied by their signs."""
        return self._look_up(variants, np.where(scores < 0, BELOW, ABOVE), np.abs(scores))

    def shape(self, squares: np.ndarray, variants: np.ndarray) -> np.ndarray:
        """Return -ln p of sums of squared z-scores."""
        return self._look_up(variants, LENGTH, np.sqrt(squares))

    def applies(self) -> list[np.ndarray]:
        """Mark the variants that have enough carriers for the variance test, and for the shape test."""
        return [self.tables[self.classes, side, -1] > 0 for side in (BELOW, LENGTH)]

    def least_scores(self, variance: np.ndarray, shape: np.ndarray) -> list[np.ndarray]:
        """Return, for each table, the scores under which the variants surely miss these values of -ln p."""
        least = []
        for side, neg_log_p in ((ABOVE, variance), (BELOW, variance), (LENGTH, shape)):
            values, value = np.unique(neg_log_p, return_inverse=True)  # many variants share each
            cells, cell = np.unique(value * len(self.tables) + self.classes, return_inverse=True)
            value, table = np.divmod(cells, len(self.tables))
            below = (self.tables[table, side] < values[value, None]).sum(axis=1)[cell]
            least.append(
                np.where(below < self.tables.shape[2], STEP * (below - 1), np.inf).astype(np.float32)
            )
        return least


class PermutationTails:
    """Tabulates the variance and shape tests' tails for each class of variant, when it is first met."""

    def __init__(self, square: np.ndarray, shape: np.ndarray) -> None:
        """Take the (samples,) and (features, samples) values that every gene has in some order."""
        self.scores = np.arange(0, np.sqrt(len(square)) + 2 * STEP, STEP)
        self._freedom = len(shape)
        directions, self._shares = _directions(shape)
        self._groups, self._sizes = _grouped(np.vstack([np.sort(square), np.sort(-square), directions]))
        self._tables = {(-1, 0, 0): np.zeros((3, len(self.scores)))}

    def of(self, rows: np.ndarray) -> tuple[VariantTails, np.ndarray]:
        """Return the tails of centred (variants, samples) rows, and the signs that make each right-skewed."""
        terms, carriers = _jacobi_terms(rows)
        signs = np.where(terms[:, 0] < 0, -1, 1)
        terms[:, ::2] *= signs[:, None]
        classes = np.rint(np.arcsinh(terms) / CLASS_STEPS).astype(int)
        classes[classes[:, 1] == 0, 2] = 0  # there is no third class to place
        classes[carriers < FEWEST_CARRIERS] = (-1, 0, 0)
        classes, index = np.unique(classes, axis=0, return_inverse=True)
        keys = [(a, b, c) for a, b, c in classes.tolist()]
        new = [key for key in keys if key not in self._tables]
        for start in range(0, len(new), CLASSES_AT_ONCE):
            some = new[start : start + CLASSES_AT_ONCE]
            self._tables.update(
                zip(some, self._neg_log_p(np.sinh(np.array(some) * CLASS_STEPS)), strict=True)
            )
        return VariantTails(np.array([self._tables[key] for key in keys]), index.ravel()), signs

    def _neg_log_p(self, terms: np.ndarray) -> np.ndarray:
        log_tails = _upper_tails(self._groups, self._sizes, terms, self.scores)
        # A point at radius R passes the plane at r in a cap of directions, whose share is in step with
        # (R/r - 1)^((d - 1)/2). So the sphere's tail is the planes' mean tail times (r x its rate of
        # decay)^((d - 1)/2), and the constant comes from the normal case, where it is the chi-square's.
        planes = logsumexp(log_tails[:, 2:] + np.log(self._shares)[:, None], axis=1)
        normal = log_ndtr(-self.scores)
        decay = np.clip(np.gradient(planes, axis=1) / np.gradient(normal), 0.25, 4)
        near = np.minimum(self.scores, -ndtri(1e-290))  # past this both tails underflow, but not their ratio
        ratio = np.log(chdtrc(self._freedom, near**2)) - log_ndtr(-near)
        sphere = planes + ratio + np.log(decay) * (self._freedom - 1) / 2
        sphere *= self._sizes.sum() >= FEWEST_FOR_SHAPE
        log_p = np.concatenate([np.log(2) + log_tails[:, :2], sphere[:, None]], axis=1)
        neg_log_p = np.maximum.accumulate(np.maximum(-log_p, 0), axis=2).reshape(-1, len(self.scores))
        carriers = self._sizes.sum() / (1 + np.square(terms[:, :2]).sum(axis=1, keepdims=True))
        discount = np.tanh(terms[:, :1]) * (DISCOUNT + DISCOUNT_PER_CARRIER / carriers)
        scores = np.outer(1 - discount, self.scores)
        return _look_up(neg_log_p, np.arange(len(neg_log_p))[:, None], scores).reshape(log_p.shape)
