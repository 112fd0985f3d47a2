"""The per-variant result, as TSV or as a sites-only VCF."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, compress

import numpy as np

from mobs_cli import __version__
from mobs_cli.io.bgzf import writer as bgzf
from mobs_cli.io.results.numbers import SMALLEST, format_rows

SITE_COLUMNS = ("CHROM", "POS", "ID", "REF", "ALT")
VALUE_COLUMNS = {
    "GENE": ("String", "Gene whose expression was screened"),
    "N0": ("Integer", "Analysed samples with no copy of ALT"),
    "N1": ("Integer", "Analysed samples with one copy of ALT"),
    "N2": ("Integer", "Analysed samples with two copies of ALT"),
    "P_NULL": ("Float", "Posterior probability of no effect"),
    "P_WEIGHTS": ("Float", "Posterior probability that only the mixture weights change"),
    "P_KERNELS": ("Float", "Posterior probability that only the mixture kernels change"),
    "P_BOTH": ("Float", "Posterior probability that weights and kernels change"),
    "LOG10_BF": ("Float", "Mean over draws of log10 BF13"),
    "DRAWS": ("Integer", "Baseline draws used"),
    "BETA": ("Float", "Additive effect per copy of ALT"),
    "SE": ("Float", "Standard error of BETA"),
    "P_LINEAR": ("Float", "P-value of the additive regression"),
}
COLUMNS = (*SITE_COLUMNS, *VALUE_COLUMNS)
_CONTIG_NAME = re.compile(r"[0-9A-Za-z!#$%&+./:;?@^_|~-][0-9A-Za-z!#$%&*+./:;=?@^_|~-]*")


@dataclass
class Rows:
    """One gene's values for the sites of a chunk. Sites with the same calls share one set of values."""

    gene: str
    index: np.ndarray
    """For each site, its place in the arrays below, or -1 if it has no row."""
    counts: np.ndarray
    """(patterns, levels)."""
    probabilities: np.ndarray
    """(4, patterns)."""
    log10_bf: np.ndarray
    draws: np.ndarray
    linear: np.ndarray
    """(3, patterns): BETA, SE and P_LINEAR."""

    def columns(self) -> list[np.ndarray]:
        """The columns from N0 on, by pattern."""
        beta, error, p_linear = self.linear
        probabilities = np.maximum(self.probabilities, SMALLEST)
        linear = (beta, error, np.maximum(p_linear, SMALLEST))
        return [*self.counts.T[:3], *probabilities, self.log10_bf, self.draws, *linear]

    def keep(self, patterns: np.ndarray) -> "Rows":
        """Only the sites whose pattern is True in `patterns`."""
        return Rows(
            self.gene,
            reindex(self.index, patterns),
            self.counts[patterns],
            self.probabilities[:, patterns],
            self.log10_bf[patterns],
            self.draws[patterns],
            self.linear[:, patterns],
        )


def reindex(index: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """`index` after dropping the entries that are False in `kept`. Those, and -1, become -1."""
    return np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1).astype(np.int32)[index]


def escape(text: str, also: str = "") -> str:
    """Percent-encode control characters, quotes and `also`, so that a name stays one field."""
    return "".join(f"%{ord(c):02X}" if c < " " or c in '\x7f"' or c in also else c for c in text)


def site_contigs(sites: bytes) -> list[str]:
    """The distinct contigs of a chunk's sites, in order."""
    first, text = sites[: sites.find(b"\t") + 1], np.frombuffer(sites, np.uint8)
    ends = np.flatnonzero(text[:-1] == ord("\n"))
    if all((text.take(ends + place, mode="clip") == byte).all() for place, byte in enumerate(first, 1)):
        return [first[:-1].decode(errors="replace")]
    runs = re.findall(rb"([^\t\n]*+\t)[^\n]*+\n?(?:\1[^\n]*+\n?)*+", sites)
    return [name[:-1].decode(errors="replace") for name in dict.fromkeys(runs)]


@dataclass(frozen=True)
class ResultFormat:
    kind: str = "tsv"
    compressed: bool = False
    all_counts: bool = False
    """Adds COUNTS, the samples at every level, for predictors that may have more than three."""

    def header(self, contigs: Iterable[str] = ()) -> bytes:
        if self.kind == "tsv":
            return self.encode(("#" + "\t".join(COLUMNS + ("COUNTS",) * self.all_counts) + "\n").encode())
        lines = ["##fileformat=VCFv4.3", f"##source=mobs {__version__}"]
        lines += [f"##contig=<ID={name}>" for name in dict.fromkeys(contigs) if _CONTIG_NAME.fullmatch(name)]
        lines += [
            f'##INFO=<ID={name},Number=1,Type={kind},Description="{meaning}">'
            for name, (kind, meaning) in VALUE_COLUMNS.items()
        ]
        lines += ["#" + "\t".join((*SITE_COLUMNS, "QUAL", "FILTER", "INFO"))]
        return self.encode("".join(f"{line}\n" for line in lines).encode())

    def body(self, sites: bytes, genes: Sequence[Rows]) -> bytes:
        """Rows in site order, and within a site in the order of `genes`."""
        if not any(len(rows.draws) for rows in genes):
            return b""
        heads = sites.split(b"\n")[:-1]
        tails = [np.array([*self._tails(rows), b""], object)[rows.index].tolist() for rows in genes]
        if len(genes) > 1:
            heads = [head for head in heads for _ in genes]
            tails = [list(chain.from_iterable(zip(*tails, strict=True)))]
        wanted = tails[0]
        if any(rows.index.min() < 0 for rows in genes):
            heads, wanted = list(compress(heads, wanted)), list(filter(None, wanted))
        pieces = heads + wanted
        pieces[::2], pieces[1::2] = heads, wanted
        return self.encode(b"".join(pieces))

    def _tails(self, rows: Rows) -> list[bytes]:
        names = list(VALUE_COLUMNS)[1:]
        if self.kind == "tsv":
            start, separators = f"\t{escape(rows.gene)}", ["\t"] * len(names)
        else:
            start, separators = f"\t.\t.\tGENE={escape(rows.gene, '%;=,: ')}", [f";{name}=" for name in names]
        separators[0] = start + separators[0]
        literals = (separator.encode(errors="replace") for separator in separators)
        pieces: list[bytes | np.ndarray] = []
        for literal, column in zip(literals, rows.columns(), strict=True):
            pieces += [literal, column]
        tails = format_rows(pieces, "nan" if self.kind == "tsv" else ".")
        if not self.all_counts:
            return tails
        counts = (",".join(map(str, np.trim_zeros(row, "b"))).encode() for row in rows.counts.tolist())
        return [b"%b\t%b\n" % (tail[:-1], text) for tail, text in zip(tails, counts, strict=True)]

    def encode(self, text: bytes) -> bytes:
        return bgzf.compress(text) if self.compressed and text else text

    def footer(self) -> bytes:
        return bgzf.EOF_BLOCK if self.compressed else b""
