"""The pair statistics' validation runs, and fails when a row is outside its bounds."""

import numpy as np
import pandas as pd
import pytest
import validate_pairs


def test_the_quick_parts_make_their_tables(validate, tmp_path):
    rows = {"level": 12, "power": 5, "kind": 6, "ties": 3}
    validate(validate_pairs, "--tiny", "--parts", *rows)
    assert {name: len(pd.read_table(tmp_path / f"{name}.tsv").dropna()) for name in rows} == rows


def test_a_variance_test_without_power_fails_it(validate, monkeypatch):
    monkeypatch.setattr(validate_pairs, "variance_columns", lambda y, calls: np.ones((3, len(y))))
    with pytest.raises(SystemExit, match="outside the bounds: power"):
        validate(validate_pairs, "--parts", "power")
