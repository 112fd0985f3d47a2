"""Finding one variant by its ID or its place."""

import pytest
from genotype_files import header, read, record, write

from mobs_cli.engine.genotypes import GenotypeInput, find_variants
from mobs_cli.errors import MobsError


def find(path, name):
    return find_variants(GenotypeInput((str(path),)), [name], ["S0", "S1"], "the test")[0].calls.tolist()


def test_places_and_ids_that_look_like_places(tmp_path):
    lines = [
        record("0/0 0/1", 5, "23"),
        record("0/1 1/1", 70, "23", name="1:9:A:C"),
        record("1/1 0/0", 5, "HLA-A*01:01:01"),
    ]
    path = write(tmp_path, header(2, ["23"]) + "".join(lines))
    assert [find(path, name) for name in ("chrX:5", "1:9:A:C", "HLA-A*01:01:01:5")] == [
        [0, 1],
        [1, 2],
        [2, 0],
    ]
    assert find(write(tmp_path, "id\tS0\tS1\n1:9:A:C\t2\t1\n", name="table"), "1:9:A:C") == [2, 1]
    with pytest.raises(MobsError, match="no variant 9:5"):
        find(path, "9:5")


def test_a_quote_in_an_id_is_escaped(tmp_path):
    path = write(tmp_path, header(2) + record("0/1 1/1", name='"v3'))
    reading = read(path)
    assert reading.sites[0][2] == "%22v3" and "double quote" in reading.warnings
    assert find(path, '"v3') == find(path, "%22v3") == [1, 2]


def test_an_id_never_starts_a_formula(tmp_path):
    path = write(tmp_path, header(2) + record("0/1 1/1", name="=a=b") + record("0/0 0/1", name="@c"))
    assert [site[2] for site in read(path).sites] == ["%3Da=b", "%40c"]
    assert find(path, "=a=b") == [1, 2]
