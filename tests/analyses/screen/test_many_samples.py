import numpy as np
import pytest
from running import mobs
from scipy import stats
from small_study import table, write_vcf


def test_100_000_samples(tmp_path):
    rng, names = np.random.default_rng(1), [f"s{index}" for index in range(100_000)]
    calls = rng.binomial(2, [[0.3], [0.3], [0.0001]], (3, len(names))).astype(np.int8)
    y = rng.normal(size=len(names)) * 1.1 ** calls[1]
    (tmp_path / "y.tsv").write_text(
        "".join(f"{name}\t{value}\n" for name, value in zip(names, y, strict=True))
    )
    schedule = ("--chains", 2, "--draws", 16, "--burn-in", 20, "--thin", 1)
    mobs("fit-baseline", tmp_path / "y.tsv", *schedule, "-o", tmp_path / "b.npz")
    found = table(mobs("screen", tmp_path / "b.npz", write_vcf(tmp_path / "g.vcf.gz", calls, names)).stdout)
    assert list(found.N1) == list((calls == 1).sum(axis=1))
    assert list(found.BETA) == pytest.approx([stats.linregress(row, y).slope for row in calls], rel=1e-5)
    assert list(found.LOG10_BF > 0) == [False, True, False]
