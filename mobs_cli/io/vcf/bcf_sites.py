"""The text of BCF records' sites, which the file holds as numbers and typed strings."""

from functools import cache

import numpy as np

from mobs_cli.io import byte_ranges
from mobs_cli.io.byte_ranges import DOT, NEWLINE, TAB, ZERO
from mobs_cli.io.vcf.bcf_records import Records

_POWERS = 10 ** np.arange(10)  # a position has 32 bits
_LONG = 32


@cache
def _four_digits() -> np.ndarray:
    return (np.arange(10_000)[:, None] // _POWERS[3::-1] % 10 + ZERO).astype(np.uint8).view(np.uint32).ravel()


def _digits(positions: np.ndarray) -> np.ndarray:
    """Positions x 12 characters, with NUL for leading zeros."""
    high, low = np.divmod(positions.astype(np.uint32), np.uint32(10_000))
    digits = _four_digits().take(np.column_stack([*np.divmod(high, np.uint32(10_000)), low])).view(np.uint8)
    digits *= np.tri(12, dtype=np.uint8)[:, ::-1].take(
        np.searchsorted(_POWERS[1:], positions, "right"), axis=0
    )
    return digits


def site_lines(records: Records, kept: np.ndarray, contigs: list[str], contig: np.ndarray) -> bytes:
    """A line per ALT. Each field gets a fixed width, filled out with NULs that are then deleted.

    The few texts too long for that are left as a byte of 1, and put in afterwards.
    """
    starts, ends = records.texts()
    ids, alts = (np.cumsum(records.alleles + 1) - records.alleles - 1)[kept], records.alleles[kept] - 1
    rows = np.repeat(np.arange(len(kept)), alts)
    texts = np.stack([ids[rows], ids[rows] + 1, byte_ranges.ramps(ids + 2, alts)])  # (ID, REF, ALT) x rows
    starts, lengths = starts[texts], (ends - starts)[texts]
    long = (lengths > _LONG) | (starts + _LONG > len(records.buffer))
    names = np.array([name.encode() + b"\t" for name in contigs])
    columns = [names[contig[rows], None].view(np.uint8), _digits(records.positions[kept[rows]])]
    tabs = np.full((len(rows), 1), TAB, np.uint8)
    for start, length, aside in zip(starts, lengths * ~long, long, strict=True):
        width = max(int(length.max()), 1)
        cells = byte_ranges.gather(records.buffer, start * ~aside, width)
        inside = np.tri(width + 1, width, -1, np.uint8).take(length, axis=0)
        if (control := (cells < ord(" ")) & inside.view(bool)).any():
            records.check(kept[rows], ~control.any(axis=1))
        cells *= inside
        cells[length == 0, 0], cells[aside, 0] = DOT, 1
        columns += [tabs, cells]
    text = np.hstack([*columns, np.full_like(tabs, NEWLINE)]).tobytes().translate(None, b"\0")
    if not long.any():
        return text
    parts = text.split(b"\1")
    for place, (row, field) in enumerate(np.argwhere(long.T).tolist()):
        cell = records.buffer[starts[field, row] :][: lengths[field, row]]
        records.check(np.full(len(cell), kept[rows[row]]), cell >= ord(" "))
        parts[place] += cell.tobytes() or b"."
    return b"".join(parts)
