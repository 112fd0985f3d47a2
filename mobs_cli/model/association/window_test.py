"""Two statistics of a whole window, linear and MOBS, for the data and for permutations of its samples.

Each is the log of a mean over variants of an approximate Bayes factor, so that linked variants and
several signals add up. With covariates, the permuted response is regressed on them again, and so are the
genotypes (Freedman and Lane's scheme).
"""

import numpy as np

from mobs_cli.model.bayes_factors.patterns import Patterns
from mobs_cli.model.bayes_factors.second_order import LEVEL_SHARE
from mobs_cli.model.null.model import NullModel

VALUES_AT_ONCE = 1 << 23
FEWEST_AT_ONCE, MOST_AT_ONCE = 128, 1024
PATTERNS_AT_ONCE = 192
COLLINEAR = 1e-4


def level_codes(counts: np.ndarray, samples: int, tau_mu: float) -> np.ndarray:
    """(3, variants, 4) values for the calls 0, 1, 2 and missing, each centred over the called samples.

    The first is the ALT count. The other two, u and v, make (u'd)^2 + (v'd)^2 the weighted sum over
    the three levels of (x'd)^2, which saves a third of the product.
    """
    shares = counts / counts.sum(axis=1, keepdims=True)
    weights = (LEVEL_SHARE * samples + tau_mu) / (
        counts + tau_mu
    )  # the prior shrinks a level of N by N / (N + tau)
    centred = np.eye(3) - shares[:, :, None]
    values, vectors = np.linalg.eigh(centred.swapaxes(1, 2) @ (weights[:, :, None] * centred))
    codes = np.zeros((3, len(counts), 4), np.float32)
    codes[0, :, :3] = np.arange(3) - shares @ np.arange(3.0)[:, None]
    codes[1:, :, :3] = (vectors[..., 1:] * np.sqrt(values[:, None, 1:])).transpose(2, 0, 1)
    return codes


def _log_sum_exp(values: np.ndarray) -> np.ndarray:
    """Over the first axis, overwriting `values`."""
    peak = values.max(axis=0)
    values -= peak
    np.maximum(values, -60, out=values)  # subnormal results are slow
    return peak + np.log(np.exp(values, out=values).sum(axis=0))


class WindowTest:
    def __init__(
        self,
        y: np.ndarray,
        directions: np.ndarray,
        null: NullModel,
        patterns: Patterns,
        weights: np.ndarray,
        tau_mu: float,
    ) -> None:
        """With `leading_directions`, a prior weight for each pattern, and the baseline's `tau_mu`."""
        features = np.vstack([y / y.std(), directions])
        self._variances = features.var(axis=1).astype(np.float32)
        self._features = null.residuals(features).astype(np.float32)
        self._null, self._basis = null, null.basis.astype(np.float32)
        self._patterns = patterns
        self._codes = level_codes(patterns.counts, len(y), tau_mu)
        self._log_weights = np.log(weights / weights.sum()).astype(np.float32)

    def statistics(self, orders: np.ndarray) -> np.ndarray:
        """(2, orders): the linear and the MOBS statistic with the samples' responses in each order."""
        n, rank = self._basis.shape
        features = self._null.residuals(self._features.take(orders, axis=1).reshape(-1, n))
        features = features.reshape(-1, len(orders), n)
        squares = np.maximum(
            np.einsum("fpn,fpn->fp", features, features), 1e-6 * self._variances[:, None] + 1e-30
        )
        features *= np.sqrt((n - rank) * self._variances[:, None] / (2 * squares))[..., None]
        total = np.full((2, len(orders)), -np.inf)
        for start in range(0, len(self._patterns), PATTERNS_AT_ONCE):
            total = np.logaddexp(total, self._block(slice(start, start + PATTERNS_AT_ONCE), features))
        return total

    def _block(self, part: slice, features: np.ndarray) -> np.ndarray:
        calls = self._patterns.take(part).calls()
        count, n = calls.shape
        places = (calls & 3) + np.arange(0, 4 * count, 4)[:, None]
        rows = self._codes[:, part].reshape(3, -1).take(places, axis=1, mode="wrap")
        fitted = (rows.reshape(-1, n) @ self._basis).reshape(3, count, -1)
        whole = np.einsum("cvn,cvn->cv", rows, rows)
        left = whole - np.einsum("cvr,cvr->cv", fitted, fitted)
        rows[0] /= np.sqrt(np.where(left[0] > COLLINEAR * whole[0], left[0], np.inf))[:, None]
        linear = np.square(rows[0] @ features[0].T)
        linear += self._log_weights[part, None]
        products = (rows[1:].reshape(-1, n) @ features[1:].reshape(-1, n).T).reshape(
            2, count, len(features) - 1, -1
        )
        mobs = np.einsum("cvfp,cvfp->vp", products, products)
        expected = (left[1] + left[2]) * self._variances[1:].sum() / 2
        mobs += (self._log_weights[part] - expected)[:, None]
        return np.stack([_log_sum_exp(linear), _log_sum_exp(mobs)])

    def permute(self, permutations: int, rng: np.random.Generator) -> np.ndarray:
        """(2, 1 + permutations) statistics, the observed ones first."""
        n = len(self._basis)
        step = min(MOST_AT_ONCE, max(FEWEST_AT_ONCE, VALUES_AT_ONCE // self._features.size))
        parts = []
        for start in range(0, permutations + 1, step):
            orders = self._null.permutations(min(step, permutations + 1 - start) - (start == 0), rng)
            parts.append(self.statistics(orders if start else np.vstack([np.arange(n), orders])))
        return np.concatenate(parts, axis=1)
