import io
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pytest
from running import ROOT, mobs, refusal
from scipy import stats
from small_study import QUICK, SAMPLES

import mobs_cli
from mobs_cli.cli import fit_baseline, screen

CONFIG = ROOT / "config"


def fit(small_study, tmp_path, *flags):
    return ("fit-baseline", small_study.expression, "--gene", "mean", "-o", tmp_path / "b.npz", *flags)


def test_the_file_is_plain_numpy(small_study):
    with np.load(small_study.baseline, allow_pickle=False) as saved:
        expected = stats.zscore(small_study.genes["mean"], ddof=1)[saved["samples"].astype(int)]
        assert saved["format_version"] == 3 and sorted(saved["samples"]) == small_study.samples
        assert saved["y"] == pytest.approx(expected)
        assert saved["allocations"].shape == (128, SAMPLES)
        assert [saved[name].shape for name in ("weights", "means", "variances")] == [(128, 5)] * 3


def test_missing_values_and_redundant_covariates_are_named(small_study, tmp_path):
    lines = [
        f"{name},{age},{2 * age},1"
        for name, age in zip(small_study.samples, small_study.covariates[:, 0], strict=True)
    ]
    lines[3] = "0003,NA,1,1"
    (tmp_path / "c.csv").write_text("\n".join(["id,age,twice,one", *lines[:-1]]) + "\n")
    log = mobs(*fit(small_study, tmp_path, *QUICK, "--covariates", tmp_path / "c.csv")).stderr
    assert "0003 (age)" in log and "twice, one" in log and "0119" in log
    baseline = mobs_cli.load_baseline(tmp_path / "b.npz")
    ages = small_study.covariates[[int(name) for name in baseline.samples], 0]
    assert len(ages) == SAMPLES - 2 and ages @ baseline.response.y == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize(
    ("change", "schedule", "warning"),
    [
        (lambda y: y, {"components": 1}, None),
        (lambda y: np.exp(2 * y), {}, "heavily skewed"),
        (lambda y: np.maximum(y, 0), {}, "tied"),
        (lambda y: y, {"burn_in": 0, "thin": 1}, "mix poorly"),
    ],
)
def test_warnings(change, schedule, warning):
    y = change(np.random.default_rng(1).normal(size=300))
    found = mobs_cli.fit_baseline(y, **{"burn_in": 100, "thin": 2} | schedule).diagnostics["warnings"]
    assert any(warning in text for text in found) if warning else not found


def test_the_defaults_file_holds_the_defaults():
    content = tomllib.loads((CONFIG / "defaults.toml").read_text())
    content |= content.pop("fit-baseline")
    defaults = {p.name: p.default for command in (screen, fit_baseline) for p in command.command.params}
    assert content == {key: defaults[key.replace("-", "_")] for key in content}


def test_the_papers_settings_serve_both_commands_and_flags_override_them(small_study, tmp_path):
    config = ("--config", CONFIG / "paper.toml")
    mobs(*fit(small_study, tmp_path, *config, "--draws", 40, "--burn-in", 50))
    found = mobs_cli.load_baseline(tmp_path / "b.npz").diagnostics
    assert (found["chains"], found["thin"], found["draws"]) == (1, 1, 40)
    rows = [
        line.split("\t")
        for line in mobs("screen", tmp_path / "b.npz", small_study.vcf, *config).stdout.splitlines()
    ]
    assert {(sum(map(int, row[6:9])), row[14]) for row in rows[1:]} == {(SAMPLES, "40")}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("componets = 3", "did you mean `components`"),
        ("[screen]\nthin = 3", "unknown [screen] key `thin`"),
        ("components = 2.5", "`components`"),
        ("tau-mu = -1", "--tau-mu is -1.0"),
        ("b = nan", "--b is nan"),
        ("components = 5000", "from 1 to 100"),
        ("draws = 1000000000", "from 1 to 100,000"),
        ("components 3", "not valid TOML"),
    ],
)
def test_bad_settings(small_study, tmp_path, text, message):
    (tmp_path / "c.toml").write_text(text)
    assert message in refusal(*fit(small_study, tmp_path, "--config", tmp_path / "c.toml"))
    assert not (tmp_path / "b.npz").exists()


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda saved, _: {"x": saved["y"]}, "not a mobs baseline"),
        (lambda saved, _: saved | {"format_version": 99}, "upgrade mobs"),
        (lambda saved, _: saved | {"allocations": saved["allocations"] + 5}, "out of range"),
        (lambda saved, _: saved | {"variances": -saved["variances"]}, "impossible"),
        (lambda saved, _: saved | {"y": saved["y"][1:]}, "`y` has shape"),
        (lambda saved, _: saved | {"means": saved["means"] * np.nan}, "not finite"),
        (lambda saved, trap: saved | {"samples": np.array([trap], object)}, "never loaded"),
    ],
)
def test_foreign_baselines(small_study, tmp_path, change, message):
    np.savez(tmp_path / "b.npz", **change(dict(np.load(small_study.baseline)), Trap(tmp_path / "sprung")))
    with pytest.raises(mobs_cli.MobsError, match=message):
        mobs_cli.load_baseline(tmp_path / "b.npz")
    assert not (tmp_path / "sprung").exists()


def test_a_damaged_baseline_is_refused_or_reads_the_same(small_study, tmp_path):
    data, rng = small_study.baseline.read_bytes(), np.random.default_rng(2)
    expected, refused = mobs_cli.load_baseline(small_study.baseline).to_bytes(), 0
    for place in [*rng.integers(len(data), size=60), *range(len(data) - 1200, len(data), 5)]:
        flipped = data[:place] + bytes([data[place] ^ 0x55]) + data[place + 1 :]
        for damaged in (flipped, data[:place]):
            (tmp_path / "b.npz").write_bytes(damaged)
            try:
                assert mobs_cli.load_baseline(tmp_path / "b.npz").to_bytes() == expected
            except mobs_cli.MobsError:
                refused += 1
    assert refused > 300


def test_a_huge_claimed_shape_is_refused_without_allocating(small_study, tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    )
    with zipfile.ZipFile(tmp_path / "b.npz", "w") as archive:
        archive.writestr("y.npy", header.getvalue())
    assert "impossible shape" in refusal("screen", tmp_path / "b.npz", small_study.vcf)
