"""The families' validation runs every scenario, and fails when a row is outside its bounds."""

import pandas as pd
import pytest
import validate_families
from family_validation import linear, nulls, power


def test_every_scenario_runs(validate, tmp_path):
    validate(validate_families, "--tiny")
    for name, part in {"null": nulls, "linear": linear, "power": power}.items():
        assert list(pd.read_csv(tmp_path / f"{name}.tsv", sep="\t").scenario) == list(part.CASES)


def test_false_hits_fail_it(validate, monkeypatch):
    confounded = nulls.CASES["mixed: continuous and binary, covariate left out"]
    monkeypatch.setitem(nulls.CASES, "confounded", confounded._replace(expect="no hits"))
    monkeypatch.setattr(validate_families, "real_genes", lambda data: None)
    with pytest.raises(SystemExit, match="outside the bounds: null, confounded; null, all rows"):
        validate(validate_families, "--only", "confounded", "--replicates", "2")
