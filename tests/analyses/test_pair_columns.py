"""A pair has one answer, whichever analysis gives it."""

import numpy as np
import pandas as pd
import pytest
from running import ROOT

import mobs_cli
from mobs_cli.io.results.columns import LEAD_STATISTICS, PAIR_STATISTICS

N = 120
COLUMNS = ["BETA", "SE", "P_LINEAR", *PAIR_STATISTICS]
QUICK = {"chains": 1, "draws": 4, "burn_in": 10, "thin": 1, "transform": "rank-normal"}
KAPPA = (0.97, 0.01, 0.01, 0.01)


@pytest.mark.parametrize("structure", ["strata", "kinship", "soft calls"])
def test_screen_cis_and_trans_agree(structure):
    rng = np.random.default_rng(1)
    g, e = rng.binomial(2, 0.35, (12, N)).astype(float), rng.normal(size=(4, N))
    values = [e[0] + g[0], e[1] * 4.0 ** g[1], np.maximum(e[2] + g[2] - 1, 0), e[3] + g[3]]
    genes = pd.DataFrame(values, ["mean", "variance", "zeros", "gaps"])
    genes.iloc[3, :5] = np.nan
    given, reading = {"covariates": rng.normal(size=(N, 2))}, {"soft_calls": structure == "soft calls"}
    if structure == "strata":
        given["strata"] = np.arange(N) % 2
    elif structure == "kinship":
        given["kinship"] = np.kron(np.eye(N // 4), np.full((4, 4), 0.5)) + np.eye(N) / 2
    else:
        g[::2] = np.clip(g[::2] + rng.normal(0, 0.1, (6, N)), 0, 2).round(3)
    g[::3, 10:14] = np.nan
    places = (
        pd.DataFrame({"chrom": "1", "pos": 1}, genes.index),
        pd.DataFrame({"chrom": "1", "pos": range(1, 13)}),
    )
    tables, shared = (genes, pd.DataFrame(g), *places), given | reading | QUICK | {"permutations": 100}
    cis = mobs_cli.cis(*tables, write_variants=True, **shared)
    trans = mobs_cli.trans(*tables, min_distance=0, max_p=1, **shared)
    for gene, y in genes.iterrows():
        baseline = mobs_cli.fit_baseline(y.to_numpy(), gene=gene, **given, **QUICK)
        screen = mobs_cli.screen(baseline, g[:, y.notna()], kappa=KAPPA, tests="all", **reading)[COLUMNS]
        assert screen.notna().all(axis=None)
        for study, pairs in ((cis, cis.variants), (trans, trans.pairs)):
            rows = pairs[gene == pairs.GENE].set_index("POS")
            lead, leads = study.loc[gene], ["KIND", *LEAD_STATISTICS[:-1]]
            assert list(lead[leads]) == list(rows.loc[lead.POS, leads])
            # trans ranks a gene with missing values among all the samples, and keeps the cohort's kinship.
            apart = study is trans and gene == "gaps"
            names = ["AF", "SLOPE", "SLOPE_SE", "BETA", "SE"] if apart else COLUMNS
            within = 0.01 if apart else 1e-8
            found = rows[names].reset_index(drop=True)
            pd.testing.assert_frame_equal(found, screen[names], rtol=within, atol=within * 1e-2)
    assert list(cis.KIND[["mean", "variance", "zeros"]]) == ["mean", "variance", "mean"]


def test_screen_leaves_only_plainly_null_rows_untested():
    rng = np.random.default_rng(2)
    g = rng.binomial(2, 0.3, (60, N))
    baseline = mobs_cli.fit_baseline(rng.normal(size=N) + g[0], **QUICK)
    some, every = (mobs_cli.screen(baseline, g, kappa=KAPPA, tests=tests) for tests in ("promising", "all"))
    tested = some.KIND != "."
    assert tested[0] and 0 < tested.sum() < 20 and (some.LOG10_BF[~tested] < 1).all()
    assert some[tested].equals(every[tested]) and some[["AF", "SLOPE"]].equals(every[["AF", "SLOPE"]])
    assert some.loc[~tested, ["P_PAIR", "BETA_VAR", "SE_VAR", "P_VAR"]].isna().all(axis=None)
    with pytest.raises(mobs_cli.MobsError, match="promising, all"):
        mobs_cli.screen(baseline, g, tests="linear")


def test_a_predictor_that_is_no_genotype_gets_only_a_slope():
    rng = np.random.default_rng(3)
    rows = np.vstack([rng.integers(0, 3, N), rng.integers(0, 5, N), rng.normal(size=N)])
    baseline = mobs_cli.fit_baseline(rng.normal(size=N) + rows.sum(axis=0), **QUICK | {"transform": "none"})
    found = mobs_cli.screen(baseline, rows, kappa=KAPPA, knots=3, tests="all")
    assert found.SLOPE.equals(found.BETA) and found.BETA.notna().all()
    assert (
        list(found.AF.notna()) == list(found.P_VAR.notna()) == list(found.KIND != ".") == [True, False, False]
    )


def test_a_stored_ranked_baseline_gives_its_rows_and_an_older_one_lacks_only_slope(tmp_path):
    folder = ROOT / "tests" / "stored" / "v3" / "ranked"
    calls, expected = (pd.read_table(folder / name, index_col=0) for name in ("calls.tsv", "rows.tsv"))
    found = mobs_cli.screen(mobs_cli.load_baseline(folder / "zeros.npz"), calls, kappa=KAPPA, tests="all")
    pd.testing.assert_frame_equal(found[COLUMNS], expected, check_dtype=False, rtol=1e-3)
    arrays = dict(np.load(folder / "zeros.npz").items())
    members = [name for name in arrays["members"] if name not in ("normal_scores", "tie_ranks")]
    np.savez(
        tmp_path / "old.npz",
        **{name: arrays[name] for name in members} | {"members": members, "format_version": 2},
    )
    older = mobs_cli.screen(mobs_cli.load_baseline(tmp_path / "old.npz"), calls, kappa=KAPPA, tests="all")
    assert list(older.columns[older.isna().any()]) == ["SLOPE", "SLOPE_SE"]


def test_counts_without_size_factors_get_a_warning():
    counts, settings = (
        np.random.default_rng(4).poisson(5, N),
        QUICK | {"transform": "none", "family": "poisson"},
    )
    without, given = (
        mobs_cli.fit_baseline(counts, size_factors=sizes, **settings) for sizes in (None, np.ones(N))
    )
    assert ["--size-factors" in text for text in without.response.warnings] == [True]
    assert not given.response.warnings
