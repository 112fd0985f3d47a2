"""The program in which htslib runs, through cyvcf2. Some damaged records make it crash or exit.

`htslib.py` starts it by its path, so it imports nothing of mobs. It takes requests and gives answers as
pickles, on standard input and output, and ends when its input does.
"""

import contextlib
import os
import pickle
import resource
import sys
import tempfile
from collections import defaultdict
from typing import Any

import cyvcf2
import numpy as np


def answer(value: Any) -> None:
    pickle.dump(value, sys.stdout.buffer, pickle.HIGHEST_PROTOCOL)
    sys.stdout.buffer.flush()


def parse(data: bytes, key: str) -> tuple[int, list[tuple[np.ndarray, np.ndarray]]]:
    """How many records were read before the end or a fault, and their values, grouped by shape."""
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


def relay(url: str, mode: str, wants_index: bool) -> None:
    """Say which contigs a remote file has, learn which ranges are wanted, and write their records."""
    import ssl

    # The libcurl in cyvcf2's wheels looks for certificates only where Red Hat keeps them.
    if certificates := ssl.get_default_verify_paths().cafile:
        os.environ.setdefault("CURL_CA_BUNDLE", certificates)
    reader = cyvcf2.VCF(url, lazy=True)
    indexed = False
    if wants_index:
        try:  # the first query fetches the index, into the working directory
            list(reader(f"{{{reader.seqnames[0]}}}:1-1"))
            indexed = True
        except Exception:
            reader = cyvcf2.VCF(url, lazy=True)
    answer((reader.raw_header, indexed))
    ranges = pickle.load(sys.stdin.buffer)
    if ranges is None and indexed:  # the query has moved it
        reader = cyvcf2.VCF(url, lazy=True)
    os.ftruncate(2, 0)  # what htslib said of a missing index is no fault
    writer = cyvcf2.Writer("-", reader, mode)
    writer.write_header()
    for record in reader if ranges is None else ():
        writer.write_record(record)
    for contig, first, last in ranges or ():
        for record in reader(f"{{{contig}}}:{first}-{last}"):
            if first <= max(record.POS, 1) <= last:  # a query also finds deletions that reach into it
                writer.write_record(record)
    writer.close()


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with contextlib.suppress(EOFError):
        while (request := pickle.load(sys.stdin.buffer))[0] == "parse":
            answer(parse(*request[1:]))
        relay(*request[1:])
