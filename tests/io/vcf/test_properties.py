"""The vectorised parsers against a slow, obvious twin, on sound and on mangled text."""

import re

import numpy as np
from genotype_files import header, record
from hypothesis import given, settings
from hypothesis import strategies as st

from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.codec import RecordError
from mobs_cli.io.genotypes.regions import parse_regions
from mobs_cli.io.genotypes.source import ReadOptions, Region
from mobs_cli.io.vcf.preamble import read_preamble

SAMPLES = 3
seeded = settings(max_examples=100, derandomize=True, database=None, deadline=None)
alleles = st.sampled_from(["0", "0", "0", "1", "1", "1", ".", "2", "11"])
calls = st.one_of(
    st.sampled_from(["0|0", "0|1", "1|0", "1|1"]),
    st.builds("{}{}{}".format, alleles, st.sampled_from("/|"), alleles),
    st.builds(
        "{}{}".format, st.sampled_from(["", "", "|"]), st.lists(alleles, min_size=1, max_size=3).map("/".join)
    ),
)
numbers = st.builds("{:.{}{}}".format, st.floats(0, 3), st.integers(0, 8), st.sampled_from("ffge")) | st.just(
    "."
)
edits = st.lists(
    st.tuples(st.integers(0, 999), st.sampled_from(["", *"\t\n:/|.,019-e}"]), st.booleans()), max_size=2
)


def lines(keys, cells, alts):
    rows = st.lists(cells, min_size=SAMPLES, max_size=SAMPLES)
    return st.builds(record, rows, alt=st.sampled_from(alts), keys=st.just(keys))


def mangle(text, changes):
    for back, character, replace in changes:
        at = len(text) - 2 - back % (len(text) - 1)
        text = text[:at] + character + text[at + replace :]
    return text


def twin_call(value, key, allele, alts):
    if key == "DS":
        values = ["."] * alts if value == "." else value.split(",")
        if len(values) != alts:
            raise ValueError
        dosage = float(np.float32("nan" if values[allele - 1] == "." else min(float(values[allele - 1]), 9)))
        return next((call for call in range(3) if abs(dosage - call) <= 0.3 + 1e-6), -1)
    parts = re.split("[/|]", re.sub("^[/|]", "", value))
    if any(part != "." and (not part.isdigit() or int(part) > alts) for part in parts):
        raise ValueError
    return -1 if "." in parts or len(parts) > 2 else list(map(int, parts)).count(allele) * 2 // len(parts)


def twin(text, key):
    sites, rows = "", []
    for cells in (line.split("\t") for line in text.split("\n") if line.strip()):
        if len(cells) < 10 or "" in cells[:5] or not cells[1].isdigit() or cells[9:] == [""]:
            raise ValueError
        if cells[4] == "." or key not in cells[8].split(":"):
            continue
        samples, place = "\t".join(cells[9:]).rstrip("\t").split("\t"), cells[8].split(":").index(key)
        if len(samples) != SAMPLES:
            raise ValueError
        values, alts = [(cell.split(":") + ["."] * 9)[place] for cell in samples], cells[4].split(",")
        for allele, alt in enumerate(alts, 1):
            sites += "\t".join([*cells[:4], alt]) + "\n"
            rows.append([twin_call(value, key, allele, len(alts)) for value in values])
    return sites.encode(), rows


def check(text, key):
    options = ReadOptions(field=key, dosage_tolerance=0.3)
    codec = read_preamble("test", iter([header(SAMPLES).encode()]), options).codec
    try:
        expected = twin(text, key)
    except ValueError:
        expected = None
    try:
        chunk, _ = codec.parse(text.encode())
    except RecordError as error:  # htslib minds surplus fields, and our readers do not look
        assert expected is None or "more fields than FORMAT" in str(error)
    else:  # a change may give a second ALT to a record that has one dosage
        assert expected == (
            None if chunk.skipped["multiallelic_dosage"] else (chunk.sites, chunk.calls.tolist())
        )


MANY = ",".join("CGT" * 4)
genotype_lines = lines("GT", calls, ["C", MANY, MANY]) | lines(
    "GT:DP", calls | calls.map("{}:12".format), [MANY]
)
binary_lines = lines("GT", st.sampled_from(["0|0", "0|1", "1|1"]), ["C"])
dosage_lines = lines("DS", numbers, ["C"]) | lines(
    "AD:DS:DP", st.just("3,4") | numbers.map("3,4:{}:5".format), ["C"]
)


@seeded
@given(st.lists(genotype_lines | binary_lines, min_size=1, max_size=4), edits)
def test_genotypes(records, changes):
    check(mangle("".join(records), changes), "GT")


@seeded
@given(st.lists(dosage_lines, min_size=1, max_size=4), edits)
def test_dosages(records, changes):
    check(mangle("".join(records), changes), "DS")


def test_every_single_change_to_a_record():
    samples = {"GT": ["0|1 1|0 1|1", "0/1:3 1 ./."], "DS": ["0.25 1 1.875"]}
    for key, cells in ((key, cells) for key, texts in samples.items() for cells in texts):
        text = record(cells, keys=key) * 2
        for back in range(len(cells) + 5):
            for character in "\t\n:/|.,02}x":
                check(mangle(text, [(back, character, True)]), key)


@seeded
@given(
    st.lists(
        st.tuples(st.sampled_from(["1", "22", "chrX"]), st.integers(1, 10**10), st.integers(0, 10**9)),
        min_size=1,
    )
)
def test_regions_round_trip(parts):
    regions = [Region(chrom, start, start + length) for chrom, start, length in parts]
    assert parse_regions(",".join(f"{r.chrom}:{r.start:,}-{r.end:,}" for r in regions)) == regions


@seeded
@given(st.text("chr019:,- .\n²", max_size=14))
def test_any_region_text_is_read_or_refused(text):
    try:
        regions = parse_regions(text)
    except MobsError:
        return
    assert regions and all(r.chrom and 1 <= r.start <= (r.end or r.start) for r in regions)
