"""The rows of genes and variants are made in bulk here, as TSV, as a sites-only VCF, or as arrays."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, compress
from typing import TYPE_CHECKING

import numpy as np

from mobs_cli.io import byte_ranges
from mobs_cli.io.results.numbers import SMALLEST, PaddedLines, padded_rows
from mobs_cli.io.results.table import NO_NUMBER, NO_TEXT, SITE, ResultTable, as_written, escape
from mobs_cli.runtime.checkpoint import decode_records, encode_record

if TYPE_CHECKING:
    import pandas as pd

VCF_SYNTAX = "%;=,: "


@dataclass
class Rows:
    """It holds one gene's values for some sites. Sites with the same calls share one pattern's values."""

    gene: str
    index: np.ndarray
    """It gives each site's pattern, or -1 if the site has no row."""
    counts: np.ndarray
    """It counts the samples: (patterns, levels)."""
    probabilities: np.ndarray
    """It holds P_NULL, P_WEIGHTS, P_KERNELS and P_BOTH: (4, patterns)."""
    log10_bf: np.ndarray
    draws: np.ndarray
    linear: np.ndarray
    """It holds BETA, SE and P_LINEAR: (3, patterns)."""
    more: dict[str, np.ndarray] = field(default_factory=dict)
    """It holds further (patterns,) columns by name, with text as bytes. The table's others are left blank."""
    tested: np.ndarray | None = None
    """If only a few patterns have values in the `sparse` columns of `more`, it marks them."""
    sparse: Sequence[str] = ()

    def columns(self) -> dict[str, np.ndarray]:
        """Give the columns from N0 on, by pattern."""
        beta, error, p_linear = self.linear
        names = ("N0", "N1", "N2", "P_NULL", "P_WEIGHTS", "P_KERNELS", "P_BOTH")
        first = zip(names, [*self.counts.T[:3], *np.maximum(self.probabilities, SMALLEST)], strict=True)
        linear = {"BETA": beta, "SE": error, "P_LINEAR": np.maximum(p_linear, SMALLEST)}
        return dict(first) | {"LOG10_BF": self.log10_bf, "DRAWS": self.draws} | linear | self.more

    def by_site(self) -> dict[str, np.ndarray]:
        """Give the `columns` for the sites that have a row."""
        patterns = self.index[self.index >= 0]
        return {name: values[patterns] for name, values in self.columns().items()}

    def keep(self, patterns: np.ndarray) -> "Rows":
        """Keep only the sites whose pattern is True in `patterns`."""
        return Rows(
            self.gene,
            reindex(self.index, patterns),
            self.counts[patterns],
            self.probabilities[:, patterns],
            self.log10_bf[patterns],
            self.draws[patterns],
            self.linear[:, patterns],
            {name: values[patterns] for name, values in self.more.items()},
            None if self.tested is None else self.tested[patterns],
            self.sparse,
        )


def reindex(index: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Renumber `index` after dropping the entries that are False in `kept`. Those, and -1, become -1."""
    return np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1).astype(np.int32)[index]


def site_contigs(sites: bytes) -> list[str]:
    """List the distinct contigs of a chunk's sites, in order."""
    first, text = sites[: sites.find(b"\t") + 1], np.frombuffer(sites, np.uint8)
    ends = np.flatnonzero(text[:-1] == ord("\n"))
    if all((text.take(ends + place, mode="clip") == byte).all() for place, byte in enumerate(first, 1)):
        return [first[:-1].decode(errors="replace")]
    runs = re.findall(rb"([^\t\n]*+\t)[^\n]*+\n?(?:\1[^\n]*+\n?)*+", sites)
    return [name[:-1].decode(errors="replace") for name in dict.fromkeys(runs)]


def _line_ends(table: ResultTable, rows: Rows) -> PaddedLines:
    """Write what follows the site in each pattern's line."""
    vcf, columns = table.kind == "vcf", rows.columns()
    if "COUNTS" in table.columns:
        counts = [",".join(map(str, np.trim_zeros(row, "b"))) for row in rows.counts.tolist()]
        columns["COUNTS"] = np.array(counts, "S")
    blank = {str: NO_TEXT, int: NO_TEXT if vcf else NO_NUMBER, float: NO_TEXT if vcf else NO_NUMBER}
    pieces: list[bytes | np.ndarray] = []
    literal = ""
    for name, column in list(table.columns.items())[len(SITE) :]:
        literal += "\t" if not vcf else "\t.\t.\tGENE=" if name == "GENE" else f";{name}="
        if name in columns:
            pieces += [literal.encode(errors="replace"), columns[name]]
            literal = ""
        else:
            literal += escape(rows.gene, VCF_SYNTAX * vcf) if name == "GENE" else blank[column.type]
    return padded_rows([*pieces, literal.encode()], blank[float])


def _by_blanks(rows: Rows) -> list[Rows]:
    """Part the tested patterns from the others, as a blank is far quicker to write than a nan."""
    if rows.tested is None or rows.tested.all():
        return [rows]
    dense = {name: values for name, values in rows.more.items() if name not in rows.sparse}
    untested = np.where(np.append(rows.tested, True)[rows.index], -1, rows.index)
    return [replace(rows, more=dense, index=untested), rows.keep(rows.tested)]


def _joined(sites: bytes, genes: int, parts: Sequence[tuple[int, np.ndarray, PaddedLines]]) -> bytes:
    """Put each site before its lines' ends. A part has a gene's number, its `Rows.index`, and the ends."""
    buffer = np.frombuffer(sites, np.uint8)
    stops = np.flatnonzero(buffer == byte_ranges.NEWLINE)
    widths, lengths = np.diff(stops, prepend=-1) - 1, np.zeros((len(stops), genes), np.intp)
    for gene, index, ends in parts:
        lengths[index >= 0, gene] = widths[index >= 0] + ends.lengths[index[index >= 0]]
    places, text = lengths.cumsum().reshape(lengths.shape) - lengths, np.empty(lengths.sum(), np.uint8)
    for gene, index, ends in parts:
        used = np.flatnonzero(index >= 0)
        at, width, patterns = places[used, gene], widths[used], index[used].astype(np.intp)
        byte_ranges.copy_ranges(text, at, buffer, stops[used] - width, width)
        starts = patterns * ends.text.shape[1]
        byte_ranges.copy_ranges(text, at + width, ends.text.ravel(), starts, ends.lengths[patterns])
    return text.tobytes()


def pair_lines(table: ResultTable, sites: bytes, genes: Sequence[Rows]) -> bytes:
    """Write the rows uncompressed, in the order of the sites, and within a site in the order of `genes`."""
    if not any(len(rows.draws) for rows in genes):
        return b""
    if table.kind == "arrays":
        (rows,) = genes
        used = list(compress(sites.split(b"\n"), rows.index >= 0))
        gene = np.full(len(used), escape(rows.gene).encode(errors="replace"))
        return encode_record({"sites": np.array(used), "GENE": gene} | rows.by_site())
    parts = [(gene, part) for gene, rows in enumerate(genes) for part in _by_blanks(rows)]
    return _joined(sites, len(genes), [(gene, part.index, _line_ends(table, part)) for gene, part in parts])


def pairs_up_to(table: ResultTable, lines: bytes, column: str, limit: float) -> tuple[bytes, int]:
    """Keep the `pair_lines` whose `column`, in its six written digits, is at most `limit`, and count them."""
    if table.kind != "arrays":
        place = list(table.columns).index(column)
        kept = [line + b"\n" for line in lines.split(b"\n")[:-1] if float(line.split(b"\t")[place]) <= limit]
        return b"".join(kept), len(kept)
    records = []
    for record in decode_records(lines):
        passing = np.array([as_written(value) <= limit for value in record[column].tolist()], bool)
        records.append({name: values[passing] for name, values in record.items()})
    return b"".join(map(encode_record, records)), sum(len(record[column]) for record in records)


def with_kinds(
    table: ResultTable, pieces: Iterable[bytes], kind: Callable[[str, str, str], str]
) -> Iterator[bytes]:
    """Replace each pair's KIND by `kind(gene, site, KIND)`. The `pieces` of text may be cut anywhere."""

    def corrected(*cells: bytes) -> bytes:
        return kind(*(cell.decode(errors="replace") for cell in cells)).encode()

    if table.kind == "arrays":
        for record in chain.from_iterable(map(decode_records, pieces)):
            kinds = map(corrected, *(record[name].tolist() for name in ("GENE", "sites", "KIND")))
            yield encode_record(record | {"KIND": np.array(list(kinds), "S")})
        return
    place, rest = list(table.columns).index("KIND"), b""
    for piece in pieces:
        *lines, rest = (rest + piece).split(b"\n")
        rows = [line.split(b"\t", place + 1) for line in lines]
        for cells in rows:
            cells[place] = corrected(cells[len(SITE)], b"\t".join(cells[: len(SITE)]), cells[place])
        yield b"".join(b"\t".join(cells) + b"\n" for cells in rows)


def columns_frame(parts: Sequence[dict[str, np.ndarray]]) -> "pd.DataFrame":
    """Join parts that have the same columns in one DataFrame, with bytes as text."""
    import pandas as pd

    columns = {name: np.concatenate([part[name] for part in parts]) for name in (parts[0] if parts else ())}
    return pd.DataFrame(
        {
            name: [cell.decode(errors="replace") for cell in cells.tolist()]
            if cells.dtype.kind == "S"
            else cells
            for name, cells in columns.items()
        }
    )


def pair_frame(table: ResultTable, arrays: bytes) -> "pd.DataFrame":
    """Make a DataFrame of `pair_lines` that were kept as arrays, with all their digits."""
    frame = columns_frame(list(decode_records(arrays)))
    if len(frame):
        frame[list(SITE)] = frame.pop("sites").str.split("\t", expand=True)
    return table.typed(frame)
