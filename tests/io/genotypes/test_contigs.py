"""Contigs under their several names."""

import pytest
from genotype_files import header, read, read_piped, record, write

from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.contigs import contig_key, contig_matcher
from mobs_cli.io.genotypes.regions import parse_regions
from mobs_cli.io.genotypes.source import Region

SHEEP, CATTLE = (" ".join(map(str, range(1, count + 1))) for count in (26, 29))


def test_spellings_of_every_species():
    for names in ("M MT chrM chrMT", "X chrx XY PAR1 chrPAR2", "1 chr1 01"):
        assert len(set(map(contig_key, names.split()))) == 1
    assert len(set(map(contig_key, ["1", "11", "0", "23", "X", "chr"]))) == 6


@pytest.mark.parametrize(
    ("genotypes", "genes", "human"),
    [
        ("1 23 24 25 26", "chr1 chrX", True),
        ("1 23 XY", "chrX chrY chrM", True),
        ("chr1 chrX", "1 23 24", True),
        ("", "1 X", True),
        ("23", f"{CATTLE} X", False),
        ("23", f"{SHEEP} X", False),
        ("X", f"{SHEEP} X", False),
        (CATTLE, "X", False),
        (f"{SHEEP} X", "X MT", False),
        ("", SHEEP, False),
    ],
)
def test_codes_are_read_as_letters_only_where_they_cannot_be_autosomes(genotypes, genes, human):
    key = contig_matcher(genotypes.split(), genes.split())
    assert list(map(key, ["23", "chr24", "25", "26"])) == (
        ["X", "Y", "X", "MT"] if human else SHEEP.split()[22:]
    )


def on(folder, contigs, name="a", declared=None):
    lines = "".join(record("0/1", chrom=contig) for contig in contigs)
    return write(folder, header(1, contigs if declared is None else declared) + lines, name=name)


def test_regions_match_codes_by_the_contigs_of_all_files(tmp_path):
    coded, x = on(tmp_path, ["22", "23", "24"]), (Region("chrX"),)
    for reader in (read, read_piped):
        reading = reader(coded, regions=x)
        assert [site[0] for site in reading.sites] == ["23"] and "chrX is read as 23" in reading.warnings
    assert [site[0] for site in read(coded, on(tmp_path, ["X"], "b"), regions=x).sites] == ["X"]
    assert read(coded, regions=x, gene_contigs=("23", "X"), absent_contigs_ok=True).sites == []
    with pytest.raises(MobsError, match="no contig chrX"):
        read(on(tmp_path, CATTLE.split(), declared=[]), regions=x)


def test_a_region_that_is_a_contigs_whole_name(tmp_path):
    path = on(tmp_path, ["chr1", "chr1:1-500"])
    assert [site[0] for site in read(path, regions=tuple(parse_regions("chr1:1-500"))).sites] == [
        "chr1:1-500"
    ]
    assert [site[0] for site in read(path, regions=tuple(parse_regions("{chr1}:1-500"))).sites] == ["chr1"]
