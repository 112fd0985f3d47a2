import logging

import numpy as np
import pandas as pd
import pytest
from trans_study import command

from mobs_cli.errors import MobsError
from mobs_cli.plots.hotspots import find_hotspots


def test_a_crowd_of_leads_is_a_hotspot_and_scattered_leads_are_not():
    rng, edges = np.random.default_rng(0), np.array([0, 5e5, 1e6])
    assert (
        sum(bool(find_hotspots(np.sort(rng.uniform(0, 1e6, 500)), edges, 4e3, 1e6)[2]) for _ in range(100))
        <= 10
    )
    leads = np.sort([*rng.uniform(0, 1e6, 500), *rng.normal(7e5, 500, 40)])
    (hotspot,) = find_hotspots(leads, edges, 4e3, 1e6)[2]
    assert abs(hotspot.place - 7e5) < 500 and hotspot.genes >= 40


def test_the_command_names_the_hotspot_and_refuses_a_shard(tmp_path, caplog):
    rng = np.random.default_rng(1)
    places = {"CHROM": rng.choice(["1", "X"], 200), "POS": rng.integers(10**6, size=200)}
    places |= {"GENE_CHROM": "chr1", "GENE_POS": rng.integers(10**6, size=200)}
    genes = pd.DataFrame(places | {"TEST": rng.choice(["mean", "shape"], 200), "Q_VALUE": 0.01})
    genes.loc[:49, ["CHROM", "POS"]] = "X", 400_000
    genes.loc[:9, "Q_VALUE"] = 0.5
    genes.to_csv(tmp_path / "r.genes.tsv", sep="\t", index=False)
    with caplog.at_level(logging.INFO, "mobs_cli"):
        command("plot", "hotspots", tmp_path / "r", "--window", 100, "--dpi", 50, "-o", tmp_path / "h.png")
    assert [text for text in caplog.messages if "hotspot" in text] == ["hotspot at X:400000: 40 genes"]
    assert (tmp_path / "h.png").read_bytes().startswith(b"\x89PNG")
    genes.assign(Q_VALUE=np.nan).to_csv(tmp_path / "r.genes.tsv", sep="\t", index=False, na_rep="nan")
    with pytest.raises(MobsError, match="mobs merge"):
        command("plot", "hotspots", tmp_path / "r.genes.tsv", "-o", tmp_path / "other.png")
