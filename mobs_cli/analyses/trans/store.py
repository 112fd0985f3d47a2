"""Keep the variants that passed the filters on disk, so that --independent can go over them again.

A call takes two bits, or two bytes if it is soft. The files have no names, and forked workers share them.
"""

import os
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from mobs_cli.engine.block import GenotypeBlock
from mobs_cli.errors import MobsError
from mobs_cli.stats.bayes_factors.patterns import pack, unpack
from mobs_cli.stats.loci.genome import CONTIG_SPACING, LAST_POSITION

STEPS, MISSING = 127, 255
"""A soft call is stored as its dosage and its chance of being heterozygous, in steps of 1 / STEPS."""
RECORD_BYTES = 1 << 22
Rows = range | np.ndarray


class _RowFile:
    """Holds rows of one width."""

    def __init__(self, folder: str, dtype: type, width: int) -> None:
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self._dtype, self._width, self.count = dtype, width, 0
        self.row_bytes = np.dtype(dtype).itemsize * width

    def append(self, rows: np.ndarray) -> None:
        self._file.write(rows.tobytes())
        self._file.flush()
        self.count += len(rows)

    def _span(self, start: int, stop: int) -> np.ndarray:
        data = os.pread(self._file.fileno(), (stop - start) * self.row_bytes, start * self.row_bytes)
        return np.frombuffer(data, self._dtype).reshape(stop - start, self._width)

    def read(self, rows: Rows) -> np.ndarray:
        """Read each run of consecutive rows at once."""
        if isinstance(rows, range):
            return self._span(rows.start, rows.stop)
        runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1) if len(rows) else []
        return np.vstack([self._span(0, 0), *(self._span(int(run[0]), int(run[-1]) + 1) for run in runs)])

    def close(self) -> None:
        self._file.close()


class GenotypeStore:
    """Serves as a `VariantSource`, and gives the sites of its rows."""

    def __init__(self, samples: int, soft_calls: bool, folder: str | None = None) -> None:
        self._samples, self._soft = samples, soft_calls
        self._folder = folder or tempfile.gettempdir()
        self._contigs: dict[bytes, int] = {}
        width = 2 * samples if soft_calls else 8 * -(-samples // 32)
        try:
            self._calls, self._text = (
                _RowFile(self._folder, np.uint8, width),
                _RowFile(self._folder, np.uint8, 1),
            )
            self._index = _RowFile(self._folder, np.int64, 3)
            """Each row has its place, and the start and end of its site in the text."""
        except OSError as error:
            raise self._failure(error) from error

    def _failure(self, error: OSError) -> MobsError:
        return MobsError(
            f"{self._folder}: cannot keep a copy of the genotypes ({error.strerror}): set TMPDIR, or "
            "--tmp-dir, to a folder with room"
        )

    def __len__(self) -> int:
        return self._index.count

    def close(self) -> None:
        for file in (self._calls, self._text, self._index):
            file.close()

    def append(self, block: GenotypeBlock, places: np.ndarray) -> None:
        """Add variants with their `Neighbourhoods.places`."""
        if block.probabilities is None:
            calls = pack(block.calls).view(np.uint8)
        else:
            none, one, two = np.moveaxis(np.nan_to_num(block.probabilities), 2, 0)
            steps = (
                np.stack([one + 2 * two, one], axis=1) * STEPS / np.maximum(none + one + two, 1e-6)[:, None]
            )
            calls = np.where(block.calls[:, None] < 0, MISSING, np.rint(steps)).astype(np.uint8)
        self.add_record({"sites": block.site_lines(), "places": places, "calls": calls})

    def add_record(self, record: dict[str, Any]) -> None:
        """Add one of another store's `records`. Contigs without genes get places below 0, as they are met."""
        sites, places = record["sites"].split(b"\n")[:-1], record["places"].copy()
        for row in np.flatnonzero(places < 0).tolist():
            contig, position, _ = sites[row].split(b"\t", 2)
            number = self._contigs.setdefault(contig, len(self._contigs) + 1)
            places[row] = min(int(position), LAST_POSITION) - number * CONTIG_SPACING
        edges = self._text.count + np.cumsum([0, *(len(site) + 1 for site in sites)])
        try:
            self._calls.append(record["calls"])
            self._text.append(np.frombuffer(record["sites"], np.uint8))
            self._index.append(np.column_stack([places, edges[:-1], edges[1:]]))
        except OSError as error:
            raise self._failure(error) from error

    def records(self) -> Iterator[dict[str, Any]]:
        """Yield all the variants in pieces of one size, for a shard's file."""
        step = max(1, RECORD_BYTES // (self._calls.row_bytes + 100))
        for start in range(0, len(self), step):
            index = self._index.read(rows := range(start, min(start + step, len(self))))
            sites = self._text.read(range(index[0, 1], index[-1, 2])).tobytes()
            yield {"sites": sites, "places": index[:, 0], "calls": self._calls.read(rows)}

    def places(self, rows: Rows) -> np.ndarray:
        return self._index.read(rows)[:, 0]

    def sites(self, rows: Rows) -> list[str]:
        """Return the variants' CHROM, POS, ID, REF and ALT, joined by tabs."""
        texts = (self._text.read(range(start, end - 1)) for _, start, end in self._index.read(rows).tolist())
        return [text.tobytes().decode(errors="replace") for text in texts]

    def genotypes(self, rows: Rows) -> np.ndarray:
        """Return the (2, variants, samples) `expected_genotypes`."""
        stored = self._calls.read(rows)
        if self._soft:
            steps = stored.reshape(len(stored), 2, self._samples).swapaxes(0, 1)
            genotypes, missing = np.divide(steps, STEPS, dtype=np.float32, order="C"), steps[0] == MISSING
        else:
            calls = unpack(stored.view("<u8"), self._samples)
            genotypes, missing = np.stack([calls, calls == 1], dtype=np.float32), calls < 0
        if missing.any():
            genotypes[:, missing] = np.nan
        return genotypes

    def calls(self, row: int) -> np.ndarray:
        """Return one variant's nearest (samples,) calls, with -1 for none."""
        return np.rint(np.nan_to_num(self.genotypes(range(row, row + 1))[0, 0], nan=-1)).astype(np.int8)
