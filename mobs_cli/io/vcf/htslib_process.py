"""Runs htslib through cyvcf2, as a program of its own. Some damaged records make it crash or exit.

`htslib.py` starts it by its path, so it imports nothing of mobs. It takes requests and gives answers as
pickles, on standard input and output, and ends when its input does.
"""

import contextlib
import pickle
import resource
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import cyvcf2
import numpy as np


def answer(value: Any) -> None:
    pickle.dump(value, sys.stdout.buffer, pickle.HIGHEST_PROTOCOL)
    sys.stdout.buffer.flush()


def parse(data: bytes, key: str) -> tuple[int, list[tuple[np.ndarray, np.ndarray]]]:
    """Return how many records were read before the end or a fault, and their values, grouped by shape."""
    groups: dict[tuple[int, ...], list[tuple[int, np.ndarray]]] = defaultdict(list)
    count = 0
    with tempfile.TemporaryFile() as file:
        file.write(data)
        file.seek(0)
        reader = cyvcf2.VCF(f"/dev/fd/{file.fileno()}", lazy=True)
        try:
            for record in reader:
                # `gt_types` would blur half-missing and multi-allelic calls. The last column is the phase.
                values = record.genotype.array()[:, :-1] if key == "GT" else record.format(key)
                if values.dtype.kind == "f":  # its NaNs are of the signalling kind, on which NumPy warns
                    values[np.isnan(values)] = np.nan
                groups[values.shape].append((count, values))
                count += 1
        except Exception as error:  # cyvcf2 raises no narrower kind
            print(error, file=sys.stderr, flush=True)
        reader.close()
    return count, [
        (np.array([n for n, _ in each]), np.stack([v for _, v in each])) for each in groups.values()
    ]


def write(path: str, reader: cyvcf2.VCF, records: Iterable[cyvcf2.Variant], binary: bool) -> None:
    """Write the records. Only text may have undeclared contigs or keys, which cyvcf2's Writer refuses."""
    if binary:
        writer = cyvcf2.Writer(path, reader, "wbu")
        writer.write_header()
        for record in records:
            writer.write_record(record)
        writer.close()
    else:
        with open(sys.stdout.fileno() if path == "-" else path, "w", encoding="utf-8") as file:
            file.write(reader.raw_header)
            file.writelines(map(str, records))


def probe(url: str, binary: bool, wants_index: bool, path: str) -> bool:
    """Save a remote file's header and first record at `path`, and say whether its index was fetched."""
    reader = cyvcf2.VCF(url, lazy=True)
    first = next(reader, None)
    write(path, reader, [] if first is None else [first], binary)
    if wants_index and first is not None:
        with contextlib.suppress(Exception):  # the first query fetches it, into the working directory
            list(reader(f"{{{first.CHROM}}}:1-1"))
            return True
    return False


def relay(url: str, binary: bool, ranges: list[tuple[str, int, int]] | None) -> None:
    """Write the records of these ranges of a remote file, or all its records, to standard output."""
    reader = cyvcf2.VCF(url, lazy=True)
    inside = (
        record
        for contig, first, last in ranges or ()
        for record in reader(f"{{{contig}}}:{first}-{last}")
        if first <= max(record.POS, 1) <= last  # a query also finds deletions that reach into it
    )
    write("-", reader, reader if ranges is None else inside, binary)


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with contextlib.suppress(EOFError):
        while (request := pickle.load(sys.stdin.buffer))[0] != "relay":
            answer(parse(*request[1:]) if request[0] == "parse" else probe(*request[1:]))
        relay(*request[1:])
