import numpy as np
import pytest
from scipy.spatial import KDTree

from mobs_cli.io.genotypes.source import Region
from mobs_cli.io.results import reader as result_reader
from mobs_cli.plots import scan

COUNT = 30_000
RNG = np.random.default_rng(1)
CONTIG = np.sort(RNG.integers(0, 3, COUNT))
POSITION = np.concatenate([np.sort(RNG.integers(1, 10**6, size)) for size in np.bincount(CONTIG)])
HEIGHT, P_NULL = RNG.standard_t(5, COUNT).round(4), RNG.beta(1, 0.2, COUNT).round(5)
GENE = RNG.choice(["a.1", "b.2"], COUNT)


@pytest.fixture
def gather(tmp_path, monkeypatch):
    monkeypatch.setattr(result_reader, "BLOCK_BYTES", 20_000)
    for name, value in (("GRID", (60, 40)), ("KEPT_ON_TOP", 50), ("THIN_AFTER", 1000)):
        monkeypatch.setattr(scan, name, value)
    rows = (
        "chr{}\t{}\t{}\t{}\t{}\n".format(*row)
        for row in zip(CONTIG, POSITION, GENE, P_NULL, HEIGHT, strict=True)
    )
    (tmp_path / "result").write_text("#CHROM\tPOS\tGENE\tP_NULL\tLOG10_BF\n" + "".join(rows))

    def run(*arguments):
        found = scan.ScanPoints("LOG10_BF", *arguments)
        for batch in result_reader.read_result(str(tmp_path / "result")):
            found.add(batch)
        return found

    return run


def test_few_points_stand_for_all_and_the_top_is_exact(gather):
    found = gather()
    points, top = found.points(), HEIGHT.argmax()
    assert len(points) < COUNT / 8
    assert np.array_equal(np.sort(points["height"])[-50:], np.sort(HEIGHT)[-50:])
    assert found.lead == scan.Lead(HEIGHT[top], f"chr{CONTIG[top]}:{POSITION[top]}", GENE[top])
    assert found.hits == (P_NULL < 0.05).sum()
    assert np.array_equal(found.histogram, np.histogram(P_NULL, 50, (0, 1))[0])

    def in_cells(contig, position, height):
        return np.column_stack([100 * contig, position / 3e6 * 60, height / np.ptp(HEIGHT) * 40])

    shown = KDTree(in_cells(points["contig"], points["position"], points["height"]))
    assert shown.query(in_cells(CONTIG, POSITION, HEIGHT), p=np.inf)[0].max() < 1.5


def test_region_and_gene_select_rows(gather):
    start, end = POSITION[CONTIG == 1][[100, 900]]
    found = gather([Region("1", start, end)], "b")
    wanted = (CONTIG == 1) & (start <= POSITION) & (end >= POSITION) & (GENE == "b.2")
    assert np.array_equal(found.points()["height"], HEIGHT[wanted])
    assert found.genes == {"a.1": False, "b.2": True}
