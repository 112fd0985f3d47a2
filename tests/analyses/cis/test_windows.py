"""The sweep of windows against brute force, and the gene table's format."""

import numpy as np
import pandas as pd
import pytest

from mobs_cli.analyses.cis.windows import HeldVariants
from mobs_cli.engine.block import GenotypeBlock
from mobs_cli.engine.targets import Target
from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.source import Chunk
from mobs_cli.io.results.columns import CIS_GENES
from mobs_cli.io.tables.expression import Gene
from mobs_cli.stats.settings import Filters


def target(chrom=None, position=None):
    return Target.of(Gene("g", np.empty(0), chrom, position, position))


def blocks(places, size):
    for start in range(0, len(places), size):
        part = places[start : start + size]
        sites = "".join(f"{chrom}\t{at}\t{row}\tA\tC\n" for row, (chrom, at) in enumerate(part, start))
        yield from GenotypeBlock.of(Chunk(sites.encode(), np.zeros((len(part), 2), np.int8))).by_contig()
        yield from GenotypeBlock.of(Chunk(b"", np.empty((0, 2), np.int8))).by_contig()


def sweep(targets, reach, places, size):
    """Each target's rows, taken as soon as they are all read, and the most bytes held."""
    held, waiting, found, most = HeldVariants("f"), dict(enumerate(targets)), {}, 0
    for block in [*blocks(places, size), None]:
        if block:
            held.add(block)
        most = max(most, held.nbytes)
        if ready := [place for place, one in waiting.items() if not block or held.has_passed(one, reach)]:
            held.select(Filters())
        for place in ready:
            window = held.window(waiting.pop(place), reach)
            found[place] = [int(site.split()[2]) for site in window.sites] if window else []
        held.forget_all_but(waiting.values(), reach)
    return [found[place] for place in range(len(targets))], most


@pytest.mark.parametrize("size", [1, 7, 1000])
@pytest.mark.parametrize("reach", [0, 12, 500])
def test_each_gene_gets_exactly_its_window(size, reach):
    rng = np.random.default_rng(size)
    places = [(chrom, int(p)) for chrom in ("10", "3", "2") for p in np.sort(rng.integers(0, 100, 90))]
    targets = [target(f"chr{chrom}", int(p)) for chrom in (2, 7, 10) for p in rng.integers(1, 130, 15)]
    targets.append(target())
    expected = [
        [i for i, (c, p) in enumerate(places) if f"chr{c}" == one.chrom and abs(p - one.first) <= reach]
        for one in targets
    ]
    assert sweep(targets, reach, places, size)[0] == expected


def test_only_a_window_is_held():
    places = [("1", position) for position in range(1, 2000)]
    _, most = sweep([target("1", p) for p in (100, 130, 1500)], 25, places, 10)
    assert most <= 8 * next(blocks(places, 10)).nbytes


@pytest.mark.parametrize("size", [1, 10])
@pytest.mark.parametrize("last", [[("1", 8)], [("2", 1), ("chr1", 99)]])
def test_variants_out_of_order_are_refused_even_after_the_last_window(size, last):
    with pytest.raises(MobsError, match=r"f: .*comes after.*bcftools sort"):
        sweep([target("1", 5)], 3, [("1", 5), ("1", 50), *last], size)


def test_the_gene_table_reads_back_and_refuses_damage(tmp_path):
    rows = [
        {"GENE": "a\tb", "CHROM": "1", "ANCHOR": 123456789, "N": 50, "P_GENE": 1e-320, "BETA": -0.1234567},
        {"GENE": "007", "SKIPPED": "constant"},
        {"GENE": "=A1", "ID": "@x", "REF": "a=b"},
    ]
    path, text = tmp_path / "t.genes.tsv", CIS_GENES.header() + CIS_GENES.lines(rows)
    path.write_bytes(text)
    table = CIS_GENES.read(str(path))
    assert table.loc[0, ["GENE", "ANCHOR", "P_GENE", "BETA"]].tolist() == [
        "a%09b",
        123456789,
        1e-300,
        -0.123457,
    ]
    assert table.GENE[1] == "007" and np.isnan(table.ANCHOR[1])
    assert table.loc[2, ["GENE", "ID", "REF"]].tolist() == ["%3DA1", "%40x", "a=b"]
    assert CIS_GENES.lines(CIS_GENES.read_rows(str(path))) == CIS_GENES.lines(rows)
    frame = pd.read_csv(path, sep="\t", dtype={"#GENE": str, "CHROM": str}, na_values=".").iloc[:, ::-1]
    frame.to_csv(path, sep=";", decimal=",", encoding="utf-16")
    pd.testing.assert_frame_equal(CIS_GENES.read_saved(str(path), ["GENE"], "cure"), table)
    for damaged, line in ((text[:-20], 4), (b"#CHROM\tPOS\n", 1)):
        path.write_bytes(damaged)
        with pytest.raises(MobsError, match=f"line {line}: "):
            CIS_GENES.read_saved(str(path), ["GENE"], "cure")
