"""Curves, graphs and shapes: their coordinates against other ways to get them, and what a screen finds."""

import numpy as np
import pandas as pd
import pytest
from family_twins import BRIEFEST, QUICK, genotypes, textbook_cell
from scipy import stats
from scipy.spatial.transform import Rotation

from mobs_cli import fit_baseline, screen
from mobs_cli.simulate import responses
from mobs_cli.stats.bayes_factors.kernel import Kernel

each_object = pytest.mark.parametrize("kind", responses.OBJECTS)


def simulated(kind, effect, seed=1, **more):
    return pd.DataFrame(responses.OBJECTS[kind](effect, np.random.default_rng(seed), **more))


def reduced(table, kind, **more):
    return fit_baseline(table, object=kind, **BRIEFEST, **more).response


def principal(rows, count):
    """Scores and shares of the variance, from the covariance matrix."""
    variances, directions = np.linalg.eigh(np.cov(rows.T))
    return (rows @ directions)[:, ::-1][:, :count], variances[::-1][:count] / variances.sum()


def agreement(one, other):
    return np.abs([np.corrcoef(*pair)[0, 1] for pair in zip(one.T, other.T, strict=True)])


def test_a_graph_is_the_principal_components_of_its_edges_in_any_order_and_direction():
    table = simulated("graph", np.zeros(60))
    scores, shares = principal(table.pivot(index="sample", columns=["node1", "node2"]).to_numpy(), 4)
    mixed_up = table.sample(frac=1, random_state=0).sort_values("sample", kind="stable")
    mixed_up.iloc[::3, [1, 2]] = mixed_up.iloc[::3, [2, 1]].to_numpy()
    response = reduced(mixed_up, "graph", coordinates=4)
    assert agreement(response.y, scores) == pytest.approx(1) and response.reduction.shares == pytest.approx(
        shares
    )


def test_a_graph_may_list_only_the_edges_that_exist():
    table = simulated("graph", np.zeros(60))
    table["weight"] = ((table.weight > 0.25) | (table.index % 10 == 0)).astype(float)
    listed = table[table.weight > 0].drop(columns="weight")
    assert reduced(listed, "graph").y == pytest.approx(reduced(table, "graph").y)


def test_flat_shapes_match_the_closed_form_of_procrustes_analysis():
    """In the plane, the mean shape is the leading eigenvector of a complex matrix (Kent 1994)."""
    table = simulated("landmarks", np.zeros(80))
    z = (table.x + 1j * table.y).to_numpy().reshape(80, -1)
    z = z - z.mean(axis=1, keepdims=True)
    z /= np.linalg.norm(z, axis=1, keepdims=True)
    mean = np.linalg.eigh(z.T @ z.conj())[1][:, -1]
    z *= np.exp(-1j * np.angle(z @ mean.conj()))[:, None]
    z -= np.outer(z @ mean.conj(), mean)
    scores, shares = principal(np.hstack([z.real, z.imag]), 3)
    response = reduced(table, "landmarks", coordinates=3)
    assert agreement(response.y, scores).min() > 0.9999
    assert response.reduction.shares == pytest.approx(shares, abs=1e-3)


def test_solid_shapes_are_free_of_position_size_and_rotation_but_not_of_mirroring():
    rng = np.random.default_rng(2)
    shapes = rng.normal(size=(6, 3)) + 0.1 * rng.normal(size=(40, 6, 3))

    def coordinates(shapes):
        table = pd.DataFrame([(*at, *shapes[at]) for at in np.ndindex(40, 6)])
        return reduced(table, "landmarks").y

    moved = shapes @ Rotation.random(40, 3).as_matrix() * rng.uniform(1, 99, (40, 1, 1))
    assert coordinates(moved + rng.normal(0, 50, (40, 1, 3))) == pytest.approx(coordinates(shapes), abs=1e-6)
    shapes[5, :, 0] *= -1
    assert abs(coordinates(shapes)[5, 0]) > 4


@pytest.mark.parametrize("own_grids", [False, True])
def test_curves_recover_their_true_components(own_grids):
    rng = np.random.default_rng(3)
    truth = rng.normal(size=(200, 2)) * [2, 1]
    times = rng.random((200, 8)) if own_grids else np.tile((np.arange(8) + 0.5) / 8, (200, 1))
    values = 5 * times + truth[:, :1] + truth[:, 1:] * np.sqrt(2) * np.cos(2 * np.pi * times)
    values += rng.normal(0, 0.2, times.shape)
    table = pd.DataFrame({"sample": np.arange(200).repeat(8), "time": times.ravel(), "value": values.ravel()})
    response = reduced(table, "curve", coordinates=2)
    assert agreement(response.y, truth).min() > 0.97
    assert response.reduction.shares == pytest.approx(truth.var(axis=0) / truth.var(axis=0).sum(), abs=0.03)


def test_a_sparse_grid_does_not_shrink_a_samples_coordinates():
    sparse = np.arange(400) % 2 == 0
    y = reduced(simulated("curve", np.zeros(400), points=np.where(sparse, 4, 20)), "curve").y
    assert y[sparse].std(axis=0) == pytest.approx(y[~sparse].std(axis=0), rel=0.2)


@each_object
def test_factor_matches_the_textbook_form_on_the_coordinates(kind):
    baseline = fit_baseline(simulated(kind, np.zeros(60)), object=kind, **BRIEFEST)
    draws, calls, expected = baseline.draws, genotypes(np.random.default_rng(4), 3, 60), np.zeros(3)
    for variant, component, level in np.ndindex(3, 5, 3):
        if (cell := (draws.allocations[0] == component) & (calls[variant] == level)).any():
            own = (draws.parameters[name][0, component] for name in ("means", "covariances"))
            expected[variant] += textbook_cell(baseline.response.y, cell, *own, baseline.hyper)
    assert Kernel(baseline.family(), draws).log_factors(calls)[1, 0] == pytest.approx(expected, abs=1e-3)


@each_object
def test_an_effect_that_the_average_misses_is_found_and_ancestry_is_not(kind):
    rng, population = np.random.default_rng(5), np.arange(400) % 3 == 0
    calls = rng.binomial(2, rng.beta(2, 3, (150, 2))[:, population.astype(int)])
    calls[0] = rng.binomial(2, 0.5, 400)
    table = simulated(kind, 1.2 * (calls[0] - 1) + population)
    result = screen(fit_baseline(table, object=kind, covariates=population, **QUICK), calls)
    assert result.P_NULL[0] < 0.01 and result.P_NULL[1:].min() > 0.05
    assert stats.linregress(calls[0], table.groupby("sample")[table.columns[-1]].mean()).pvalue > 0.01
