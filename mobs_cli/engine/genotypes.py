"""Opens the genotypes that a command was given, matches their samples, and finds single variants."""

import hashlib
import logging
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace

import numpy as np

from mobs_cli.engine.response import FEWEST_SAMPLES
from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.contigs import ContigKey, contig_matcher
from mobs_cli.io.genotypes.opening import input_files, open_genotypes
from mobs_cli.io.genotypes.regions import parse_regions, read_regions_file
from mobs_cli.io.genotypes.source import Chunk, ReadOptions, Region, Source, escape_sites
from mobs_cli.io.tables.cells import some
from mobs_cli.io.tables.predictors import TRANSPOSED, TableSamples
from mobs_cli.io.tables.reader import TableOptions
from mobs_cli.io.vcf.remote import is_url
from mobs_cli.runtime.output import input_name, is_stream

log = logging.getLogger(__name__)

SAMPLED_BYTES = 1 << 16
PIPE = "pipe"
_PLACE = re.compile(r"(HLA-\w+\*[\d:]+[A-Z]?|[^:]+):(\d+)(?::([^:]+):(.+))?")  # HLA contigs have colons


@dataclass(frozen=True)
class GenotypeInput:
    """Names the files of genotypes, and says how to read them."""

    paths: tuple[str, ...]
    table_options: TableOptions = field(default_factory=TableOptions)
    region: tuple[str, ...] = ()
    regions_file: str | None = None
    field: str | None = None
    dosage_tolerance: float = 0.5
    chunk_size: int | None = None
    soft_calls: bool = False
    continuous: bool = False
    variant_positions: str | None = None
    reader: str = "auto"
    oxford_samples: str | None = None

    @property
    def name(self) -> str:
        return input_name(self.paths[0])

    def files(self) -> list[str | None]:
        return [*input_files(self.paths), self.regions_file, self.variant_positions, self.oxford_samples]

    def read_options(self) -> ReadOptions:
        regions = tuple(region for text in self.region for region in parse_regions(text))
        regions += tuple(read_regions_file(self.regions_file)) if self.regions_file else ()
        return ReadOptions(
            self.field,
            self.dosage_tolerance,
            regions,
            chunk_size=self.chunk_size,
            soft_calls=self.soft_calls,
            continuous=self.continuous,
            variant_positions=self.variant_positions,
            reader=self.reader,
            oxford_samples=self.oxford_samples,
        )

    def open(self, options: ReadOptions) -> Source:
        return open_genotypes(self.paths, options, self.table_options)

    def identity(self, options: ReadOptions) -> str:
        """Digest what tells these genotypes from others, without reading them all, wherever they are.

        Nothing can vouch for a pipe, so all pipes look alike.
        """
        if any(is_stream(path) for path in self.paths):
            return PIPE
        digest = hashlib.sha256(repr(options.regions).encode())
        for path in filter(None, [*input_files(self.paths), self.variant_positions, self.oxford_samples]):
            if is_url(path):  # what follows ? is often a token, which changes
                digest.update(path.partition("?")[0].encode())
            elif os.path.isfile(path) and not path.endswith((".tbi", ".csi")):
                size = os.path.getsize(path)
                digest.update(str(size).encode())
                with open(path, "rb") as file:
                    for offset in np.linspace(0, max(size - SAMPLED_BYTES, 0), 16, dtype=np.int64):
                        digest.update(os.pread(file.fileno(), SAMPLED_BYTES, offset))
        return digest.hexdigest()[:16]


def warn_once(warnings: set[str], warned: set[str]) -> None:
    """Log those of a chunk's warnings that are not yet in `warned`, and add them to it."""
    for warning in sorted(warnings - warned):
        log.warning(warning)
    warned |= warnings


def read_chunks(source: Source) -> Iterator[Chunk]:
    """Yield the whole input, decoded in this process, with the reader's warnings logged."""
    warned: set[str] = set()
    for task in source.tasks():
        chunk = source.decode(task.payload)
        warn_once(chunk.warnings, warned)
        yield chunk


def shared_samples(
    wanted: Sequence[str], wanted_in: str, available: Sequence[str], available_in: str
) -> list[str]:
    """Return those of `wanted` that are available, in order. Log the counts, and fail if too few are left."""
    known = set(available)
    shared = [name for name in wanted if name in known]
    if len(shared) < min(FEWEST_SAMPLES, len(wanted)) or not shared:
        if isinstance(available, TableSamples) and len(available.row_names.intersection(wanted)) > 3:
            raise MobsError(f"{available_in}: {TRANSPOSED}")
        raise MobsError(
            f"{available_in}: {len(shared) or 'no'} samples shared with {wanted_in} "
            f"(it has {some(available)}; {wanted_in} has {some(wanted)}): "
            "check the names, or give --sample-map"
        )
    if absent := [name for name in wanted if name not in known]:
        log.warning(
            f"{len(absent)} of {len(wanted)} samples of {wanted_in} are not in {available_in}, "
            f"and are left out: {some(absent)}"
        )
    if len(shared) < len(known):
        used = set(shared)
        unused = [name for name in available if name not in used]
        log.info(f"{len(unused)} of {len(known)} samples of {available_in} are not used: {some(unused)}")
    return shared


@dataclass(frozen=True)
class Variant:
    """Holds one row of the genotypes."""

    site: tuple[str, ...]
    """These are CHROM, POS, ID, REF and ALT."""
    samples: list[str]
    calls: np.ndarray
    unordered: bool = False
    """If true, its levels are labels."""
    probabilities: np.ndarray | None = None
    """With soft calls, these are (samples, 3)."""
    values: np.ndarray | None = None
    """These are the measurements, if it is a continuous predictor."""

    @property
    def label(self) -> str:
        chrom, position, name, ref, alt = self.site
        return name if chrom == "." else f"{chrom}:{position}:{ref}:{alt}"


def _variant(site: tuple[str, ...], samples: list[str], chunk: Chunk, row: int) -> Variant:
    """Copy a row out of a chunk, so that the chunk can be freed."""
    continuous = chunk.continuous is not None and chunk.continuous[row]
    return Variant(
        site,
        samples,
        chunk.calls[row].copy(),
        chunk.unordered is not None and bool(chunk.unordered[row]),
        None if chunk.probabilities is None else chunk.probabilities[row].copy(),
        chunk.values[row].copy() if continuous and chunk.values is not None else None,
    )


def _is_named(site: tuple[str, ...], name: str, place: re.Match[str] | None, key: ContigKey) -> bool:
    if name in site[2].split(";"):
        return True
    if place is None or (key(site[0]), site[1]) != (key(place[1]), place[2]):
        return False
    return place[3] is None or site[3:] == (place[3], place[4])


def _matches(source: Source, names: Sequence[str], samples: list[str]) -> list[list[Variant]]:
    places = [_PLACE.fullmatch(name.replace(",", "")) for name in names]
    contig_key = contig_matcher(source.contigs, [place[1] for place in places if place])
    # A row that a name stands for has this text in its site, which rules most chunks out at once.
    hints = [(place[2] if place else name).encode() for name, place in zip(names, places, strict=True)]
    found: list[list[Variant]] = [[] for _ in names]
    source.select(samples)
    for chunk in read_chunks(source):
        for name, place, hint, matches in zip(names, places, hints, found, strict=True):
            for row, line in enumerate(chunk.sites.split(b"\n") if hint in chunk.sites else ()):
                if hint in line and _is_named(
                    site := tuple(line.decode(errors="replace").split("\t")), name, place, contig_key
                ):
                    matches.append(_variant(site, samples, chunk, row))
    return found


def find_variants(
    genotypes: GenotypeInput, names: Sequence[str], samples: Sequence[str], owner: str
) -> list[Variant]:
    """Find the one row of each ID, CHROM:POS or CHROM:POS:REF:ALT, on the samples that `owner` shares.

    Places are first looked up as regions. But an ID may only look like a place, as in a table without
    positions or after a change of genome build, so if that fails the whole input is read.
    """
    names = [escape_sites(name.encode(errors="replace")).decode() for name in names]
    options, places = genotypes.read_options(), [_PLACE.fullmatch(name.replace(",", "")) for name in names]
    shared: list[str] = []

    def search(options: ReadOptions) -> list[list[Variant]]:
        with closing(genotypes.open(options)) as source:
            shared[:] = shared or shared_samples(samples, owner, source.samples, genotypes.name)
            return _matches(source, names, shared)

    found: list[list[Variant]] = [[]]
    if all(places) and not any(map(is_stream, genotypes.paths)):
        regions = tuple(Region(place[1], int(place[2]), int(place[2])) for place in places if place)
        with suppress(MobsError):  # a fault of the file itself will recur
            found = search(replace(options, regions=regions))
    if not all(found):
        found = search(options)
    for name, matches in zip(names, found, strict=True):
        if not matches:
            raise MobsError(
                f"{genotypes.name}: no variant {name}: give its ID, CHROM:POS or CHROM:POS:REF:ALT"
            )
        if len(matches) > 1:
            labels = some([match.label for match in matches])
            raise MobsError(
                f"{genotypes.name}: {name} matches {len(matches)} rows ({labels}): name one of them"
            )
    return [matches[0] for matches in found]
