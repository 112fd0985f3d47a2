"""Stored baselines of counts, mixed traits and objects still open whole, and give the rows they gave."""

import numpy as np
import pandas as pd
import pytest
from running import ROOT

from mobs_cli import load_baseline, screen

FOLDER = ROOT / "tests" / "stored" / "v2" / "families"
each_baseline = pytest.mark.parametrize(
    "name", ["negative-binomial", "mixed", "binary", "curve", "graph", "landmarks"]
)


@each_baseline
def test_nothing_is_lost(name, tmp_path):
    load_baseline(FOLDER / f"{name}.npz").save(tmp_path / "again.npz")
    before, after = np.load(FOLDER / f"{name}.npz"), np.load(tmp_path / "again.npz")
    for key in set(before) - {"mobs_version", "format_version", "members"}:
        assert np.array_equal(before[key], after[key]), key


@each_baseline
def test_the_rows_and_the_fingerprint_stay(name):
    baseline, calls = load_baseline(FOLDER / f"{name}.npz"), pd.read_table(FOLDER / "calls.tsv", index_col=0)
    expected = pd.read_table(FOLDER / "rows.tsv", index_col=["BASELINE", "ID"]).loc[name]
    found = screen(baseline, calls, kappa=(0.7, 0.1, 0.1, 0.1), exact=True)
    assert set(expected.pop("FINGERPRINT")) == {baseline.fingerprint()}
    pd.testing.assert_frame_equal(found[expected.columns], expected, check_dtype=False, rtol=1e-3, atol=1e-3)
