import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mobs_cli.errors import MobsError
from mobs_cli.stats.null import hidden_factors
from mobs_cli.stats.null.hidden_factors import expression_pcs


def expression(genes, samples):
    rng = np.random.default_rng(5)
    factors = rng.normal(size=(genes, 3)) * [3, 2, 1] @ rng.normal(size=(3, samples))
    return np.exp((factors + rng.normal(size=(genes, samples))) / 3).round(1)


@pytest.mark.parametrize("shape", [(200, 30), (25, 60)], ids=str)
@pytest.mark.parametrize("transform", ["none", "log1p", "rank-normal"])
def test_against_the_svd_of_the_scaled_table(shape, transform, monkeypatch):
    monkeypatch.setattr(hidden_factors, "BLOCK_GENES", 16)
    values = expression(*shape)
    values[3, :5] = np.nan
    ranks = stats.rankdata(values, axis=1, nan_policy="omit")
    normal = stats.norm.ppf((ranks - 0.5) / np.isfinite(values).sum(axis=1, keepdims=True))
    scaled = {"none": values, "log1p": np.log1p(values), "rank-normal": normal}[transform]
    _, singular, vectors = np.linalg.svd(np.nan_to_num(stats.zscore(scaled, axis=1, nan_policy="omit")))
    useless = [np.full(shape[1], 0.1), np.full(shape[1], np.nan)]
    found = expression_pcs(np.vstack([useless, values]), 3, transform)
    assert_allclose(np.abs(found.scores), np.abs(vectors[:3].T) * np.sqrt(shape[1]), atol=1e-5)
    assert_allclose(found.explained, singular[:3] ** 2 / np.sum(singular**2))
    assert found.genes == shape[0]


def test_the_order_of_the_genes_changes_no_byte():
    values = expression(200, 30)
    assert expression_pcs(values, 5).scores.tobytes() == expression_pcs(values[::-1], 5).scores.tobytes()


def test_too_many():
    for values, count in (
        (expression(4, 30), 4),
        (expression(99, 6), 5),
        (np.tile(expression(1, 30), (9, 1)), 2),
    ):
        with pytest.raises(MobsError, match="fewer"):
            expression_pcs(values, count)
