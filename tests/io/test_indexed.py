"""Indexed tables are checked against tabix itself."""

import gzip
import subprocess

import numpy as np
import pytest
from small_study import needs

from mobs_cli.io.bgzf.indexed import Bin, bin_numbers, merged_bins, tabix_index
from mobs_cli.io.bgzf.writer import EOF_BLOCK, compress


def some_rows(longest):
    """The rows crowd into one bin, which takes several blocks, and lie on both sides of bins' edges."""
    rng, edges = np.random.default_rng(1), [1, 16384, 16385, 32768, longest]
    positions = np.concatenate([rng.integers(1, longest, 300), rng.integers(49200, 49900, 6000), edges])
    rows = [(f"gene{rng.integers(3)}", contig, int(at)) for contig in ("2", "10") for at in positions]
    return sorted(rows, key=lambda row: (int(row[1]), row[2], row[0]))


def text(rows):
    return "".join(f"{gene}\t{contig}\t{position}\n" for gene, contig, position in rows)


def write(path, rows):
    bins = {}
    for row, number in zip(rows, bin_numbers(np.array([row[2] for row in rows], int)).tolist(), strict=True):
        bins.setdefault((row[1], number), []).append(row)
    return save(path, [Bin(*place, compress(text(found).encode())) for place, found in bins.items()])


def save(path, bins):
    header, bins = compress(b"gene\tcontig\tposition\n"), list(bins)
    path.write_bytes(header + b"".join(one.blocks for one in bins) + EOF_BLOCK)
    suffix, index = tabix_index([(*one[:2], len(one.blocks)) for one in bins], len(header), 1, 2)
    path.with_name(path.name + suffix).write_bytes(index)
    return str(path), f"{path}{suffix}"


@needs("tabix")
@pytest.mark.parametrize(("longest", "suffix"), [(2**29, ".tbi"), (2**29 + 1, ".csi"), (5 * 10**9, ".csi")])
def test_tabix_finds_the_rows_of_any_region(tmp_path, longest, suffix):
    rows = some_rows(longest)
    path, index = write(tmp_path / "table.gz", rows)
    assert index.endswith(suffix)
    regions = [
        (1, 1),
        (16384, 16384),
        (16385, 49500),
        (40000, 45000),
        (60000, longest // 2),
        (longest, longest),
    ]
    words = [f"{contig}:{first}-{last}" for contig in ("10", "2") for first, last in regions]
    expected = [r for c in ("10", "2") for a, b in regions for r in rows if r[1] == c and a <= r[2] <= b]
    assert subprocess.check_output(["tabix", path, *words], text=True) == text(expected)


@pytest.mark.parametrize("longest", [10**6, 10**9])
def test_parts_merge_to_the_bytes_of_the_whole(tmp_path, longest):
    rows = some_rows(longest)
    whole = write(tmp_path / "whole.gz", rows)
    shares = [[row for row in rows if row[0] == f"gene{part}"] for part in range(4)]  # the last is empty
    parts = [write(tmp_path / f"part{part}.gz", share) for part, share in enumerate(shares)]
    merged = save(tmp_path / "merged.gz", merged_bins(parts, 2))
    assert [(tmp_path / path).read_bytes() for path in merged] == [(tmp_path / p).read_bytes() for p in whole]
    assert gzip.decompress((tmp_path / "merged.gz").read_bytes()).decode().split("\n", 1)[1] == text(rows)
