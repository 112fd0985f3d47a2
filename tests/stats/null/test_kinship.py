"""The mixed model against dense linear algebra, and against GEMMA."""

import subprocess

import numpy as np
import pandas as pd
import pytest
from null_validation.cohorts import siblings
from scipy import optimize, stats
from small_study import needs

import mobs_cli

QUICK = {"chains": 4, "draws": 16, "burn_in": 40, "thin": 3}


@pytest.fixture(scope="module")
def family():
    rng = np.random.default_rng(1)
    cohort = siblings(200, 400, rng)
    calls = cohort.calls[cohort.calls.mean(axis=1) > 0.2]
    return calls, cohort.draw(rng) + 0.4 * calls[0], cohort.arguments["kinship"], rng.normal(size=(200, 2))


def test_heritability_and_slopes_equal_dense_algebra(family, tmp_path):
    calls, y, kinship, covariates = family
    x, centring = np.column_stack([np.ones(200), covariates]), np.eye(200) - 1 / 200
    k = centring @ kinship @ centring
    k /= k.diagonal().mean()

    def gls(share, design):
        inverse = np.linalg.inv(share * k + (1 - share) * np.eye(200))
        gram = design.T @ inverse @ design
        beta = np.linalg.solve(gram, design.T @ inverse @ y)
        squares, freedom = (y - design @ beta) @ inverse @ (y - design @ beta), 200 - len(beta)
        deviance = freedom * np.log(squares) - np.linalg.slogdet(inverse)[1] + np.linalg.slogdet(gram)[1]
        return deviance, beta[-1], np.sqrt(squares / freedom * np.linalg.inv(gram)[-1, -1])

    share = optimize.minimize_scalar(lambda share: gls(share, x)[0], bounds=(0, 0.99)).x
    mobs_cli.fit_baseline(y, covariates=covariates, kinship=3 * kinship, **QUICK).save(tmp_path / "b.npz")
    baseline = mobs_cli.load_baseline(tmp_path / "b.npz")
    assert baseline.response.adjustments["heritability"] == pytest.approx(share, abs=1e-3)
    calls = calls[:6].copy()
    calls[1, :9] = -1
    for g, row in zip(calls, mobs_cli.screen(baseline, calls).itertuples(), strict=True):
        _, beta, error = gls(share, np.column_stack([x, np.where(g < 0, g[g >= 0].mean(), g)]))
        expected = beta, error, 2 * stats.t.sf(abs(beta) / error, 196)
        assert (row.BETA, row.SE, row.P_LINEAR) == pytest.approx(expected, rel=2e-3)  # noqa: SIM300


@needs("gemma")
def test_it_agrees_with_gemma(family, tmp_path):
    calls, y, kinship, _ = family
    (tmp_path / "g").write_text("".join(f"v{i},A,C,{','.join(map(str, g))}\n" for i, g in enumerate(calls)))
    np.savetxt(tmp_path / "y", y)
    np.savetxt(tmp_path / "k", kinship)
    subprocess.run(
        ["gemma", "-g", "g", "-p", "y", "-k", "k", "-lmm", "1"], cwd=tmp_path, check=True, capture_output=True
    )
    theirs = pd.read_csv(tmp_path / "output/result.assoc.txt", sep="\t")
    log = (tmp_path / "output/result.log.txt").read_text()
    baseline = mobs_cli.fit_baseline(y, kinship=kinship, **QUICK)
    share = float(log.split("pve estimate in the null model =")[1].split()[0])
    assert baseline.response.adjustments["heritability"] == pytest.approx(share, abs=2e-3)
    assert np.corrcoef(np.log(mobs_cli.screen(baseline, calls).P_LINEAR), np.log(theirs.p_wald))[0, 1] > 0.99


def test_a_subset_of_the_samples_takes_its_own_kinship(family):
    calls, y, kinship, _ = family
    baseline, kept = mobs_cli.fit_baseline(y, kinship=kinship, **QUICK), np.arange(199, 9, -1)
    found = mobs_cli.screen(baseline, calls[:, kept], samples=[str(row) for row in kept])
    share, k = baseline.response.adjustments["heritability"], kinship - kinship.mean(axis=0)
    k -= k.mean(axis=1, keepdims=True)
    inverse = np.linalg.inv((share * k / k.diagonal().mean() + (1 - share) * np.eye(200))[np.ix_(kept, kept)])
    x = np.column_stack([np.ones(190), calls[0, kept]])
    assert found.BETA[0] == pytest.approx(
        np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ y[kept])[1], abs=2e-3
    )


def test_a_labelled_matrix_is_matched_by_name(family):
    _, y, kinship, _ = family
    names = [f"s{row}" for row in range(200)]
    frame = (
        pd.DataFrame(kinship, names, names)
        .sample(frac=1, random_state=0)
        .sample(frac=1, axis=1, random_state=1)
    )
    one, other = (mobs_cli.fit_baseline(y, samples=names, kinship=k, **QUICK) for k in (kinship, frame))
    assert one.response.y == pytest.approx(other.response.y, abs=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (np.triu, "symmetric"),
        (lambda k: 1 - k, "positive semi-definite"),
        (lambda k: k[1:, 1:], "a row for each"),
    ],
)
def test_a_bad_matrix_is_refused(family, change, message):
    with pytest.raises(mobs_cli.MobsError, match=message):
        mobs_cli.fit_baseline(family[1], kinship=change(family[2]), **QUICK)


def test_too_many_relatives_are_refused(family, monkeypatch):
    monkeypatch.setattr(mobs_cli.limits, "MAX_KINSHIP_SAMPLES", 199)
    with pytest.raises(mobs_cli.MobsError, match="at most 199 samples, and there are 200"):
        mobs_cli.fit_baseline(family[1], kinship=family[2], **QUICK)
