"""The families' validation runs every scenario, and fails when a row is outside its bounds."""

import logging

import pandas as pd
import pytest
import validate_families
from family_validation import linear, nulls, power


@pytest.fixture
def validate(tmp_path, monkeypatch):
    def run(*arguments):
        monkeypatch.setattr("sys.argv", ["validate_families.py", "--out", str(tmp_path), *arguments])
        validate_families.main()

    yield run
    logging.disable(logging.NOTSET)


def test_every_scenario_runs(validate, tmp_path):
    validate("--tiny")
    for name, part in {"null": nulls, "linear": linear, "power": power}.items():
        assert list(pd.read_csv(tmp_path / f"{name}.tsv", sep="\t").scenario) == list(part.CASES)


def test_false_hits_fail_it(validate, monkeypatch):
    confounded = nulls.CASES["mixed: continuous and binary, covariate left out"]
    monkeypatch.setitem(nulls.CASES, "confounded", confounded._replace(expect="no hits"))
    monkeypatch.setattr(validate_families, "real_genes", lambda data: None)
    with pytest.raises(SystemExit, match="outside the bounds: null, confounded; null, all rows"):
        validate("--only", "confounded", "--replicates", "2")
