"""A `ResultTable` reads and writes any of mobs' tables, given only the names of its columns."""

import csv
import io
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from mobs_cli import __version__
from mobs_cli.io.bgzf import writer as bgzf
from mobs_cli.io.compression import open_decompressed
from mobs_cli.io.results.numbers import SMALLEST
from mobs_cli.runtime.output import is_compressed

if TYPE_CHECKING:
    import pandas as pd

Row = dict[str, Any]
"""A row holds cells by the names of their columns. A cell that it lacks was not computed."""
NO_TEXT, NO_NUMBER = ".", "nan"
NO_NUMBERS = [NO_NUMBER, NO_TEXT, "NA"]
SITE = ("CHROM", "POS", "ID", "REF", "ALT")
_VCF_TYPES = {str: "String", int: "Integer", float: "Float"}
_CONTIG_NAME = re.compile(r"[0-9A-Za-z!#$%&+./:;?@^_|~-][0-9A-Za-z!#$%&*+./:;=?@^_|~-]*")


def escape(text: str, also: str = "") -> str:
    """Percent-encode control characters, quotes and `also`, so that a name stays one field.

    A first = or @ is encoded too, as a spreadsheet would run the cell as a formula.
    """
    return "".join(
        f"%{ord(c):02X}" if c < " " or c in '\x7f"' or c in also or (not at and c in "=@") else c
        for at, c in enumerate(text)
    )


def cell_text(value: str | int | float) -> str:
    """Write one cell. Floats get six digits, and stay above 1e-300, as awk misreads subnormals."""
    if isinstance(value, str):
        return escape(value)
    if isinstance(value, float):
        return f"{math.copysign(max(abs(value), SMALLEST), value):.6g}" if value else "0"
    return str(value)


def as_written(value: float) -> float:
    """Round a number to what a reader of its table will get."""
    return float(cell_text(value))


def site_cells(site: bytes | str) -> Row:
    """Split a variant's line into the `SITE` cells. A table of predictors may have no positions."""
    cells: Row = dict(
        zip(SITE, (site if isinstance(site, str) else site.decode(errors="replace")).split("\t"), strict=True)
    )
    return cells | ({"POS": int(cells["POS"])} if cells["POS"].isdecimal() else {})


@dataclass(frozen=True)
class TableColumn:
    type: type
    """It is str, int or float."""
    meaning: str = ""
    """A VCF's header describes the column with this."""


@dataclass(frozen=True)
class ResultTable:
    name: str
    """It is the table's key among a summary's `files`, and its attribute in Python."""
    suffix: str
    columns: Mapping[str, TableColumn]
    kind: str = "tsv"
    """It is tsv, vcf, parquet, or arrays for rows that are kept as numbers until they become a DataFrame.

    The blocks of a Parquet table are those of its compressed TSV, which are converted as they are written.
    """
    header_mark: str = "#"
    """It starts the header. The eQTL Catalogue's layouts have none."""

    @property
    def compressed(self) -> bool:
        return is_compressed(self.suffix) or self.kind == "parquet"

    def stored_as(self, kind: str) -> "ResultTable":
        """Give the same table in another kind of file."""
        suffix = self.suffix.replace(f".{self.kind}", f".{kind}")
        return replace(self, kind=kind, suffix=suffix.removesuffix(".gz") if kind == "parquet" else suffix)

    def as_in(self, path: str) -> "ResultTable":
        """Give the table with just the columns of a stored file, which an older release may have written."""
        with open_decompressed(path) as file:
            line = file.readline()
        count = line.count(b"\t") + 1 if line and self.kind == "tsv" else None
        return replace(self, columns=dict(list(self.columns.items())[:count]))

    def header(self, contigs: Iterable[str] = ()) -> bytes:
        """Write the header as plain text. Only a VCF declares the `contigs`."""
        if self.kind == "arrays" or not self.columns:
            return b""
        if self.kind == "tsv":
            return (self.header_mark + "\t".join(self.columns) + "\n").encode()
        lines = ["##fileformat=VCFv4.3", f"##source=mobs {__version__}"]
        lines += [f"##contig=<ID={name}>" for name in dict.fromkeys(contigs) if _CONTIG_NAME.fullmatch(name)]
        lines += [
            f'##INFO=<ID={name},Number=1,Type={_VCF_TYPES[column.type]},Description="{column.meaning}">'
            for name, column in self.columns.items()
            if name not in SITE
        ]
        lines += ["#" + "\t".join((*SITE, "QUAL", "FILTER", "INFO"))]
        return "".join(f"{line}\n" for line in lines).encode()

    def encode(self, text: bytes) -> bytes:
        """Compress some lines if the table is compressed. The pieces can be joined in any way."""
        return bgzf.compress(text) if self.compressed and text else text

    def footer(self) -> bytes:
        return bgzf.EOF_BLOCK if self.compressed else b""

    def blank(self) -> Row:
        """Give a row in which nothing was computed."""
        return {name: NO_TEXT if column.type is str else math.nan for name, column in self.columns.items()}

    def cells(self, row: Row) -> list[Any]:
        """List a row's cells in the order of the columns."""
        return [blank if row.get(name) is None else row[name] for name, blank in self.blank().items()]

    def lines(self, rows: Iterable[Row]) -> bytes:
        """Write a few rows as TSV. `pairs.pair_lines` writes millions."""
        return "".join("\t".join(map(cell_text, self.cells(row))) + "\n" for row in rows).encode(
            errors="replace"
        )

    def frame(self, rows: Iterable[Row]) -> "pd.DataFrame":
        """Make a DataFrame of rows, with all their digits."""
        import pandas as pd

        cells = [[escape(c) if isinstance(c, str) else c for c in self.cells(row)] for row in rows]
        return self.typed(pd.DataFrame(cells, columns=list(self.columns)))

    def typed(self, frame: "pd.DataFrame") -> "pd.DataFrame":
        """Give a DataFrame exactly this table's columns and types. Whole numbers with gaps are floats."""
        import pandas as pd

        typed = {}
        for name, blank in self.blank().items():
            kind, cells = self.columns[name].type, frame.get(name, pd.Series(blank, frame.index))
            cells = cells if kind is str else pd.to_numeric(cells, errors="coerce")
            typed[name] = cells.astype(float if kind is int and cells.isna().any() else kind)
        return pd.DataFrame(typed)

    def read_rows(self, path: str) -> list[Row]:
        """Read a plain TSV that is exactly as mobs wrote it. No name is trimmed or taken for a comment."""
        with open(path, encoding="utf-8", errors="replace", newline="\n") as file:
            names, *lines = (line.rstrip("\n").split("\t") for line in file)
        names[0] = names[0].removeprefix("#")

        def parsed(name: str, text: str) -> Any:
            kind = self.columns[name].type
            return (
                text
                if kind is not str and text == NO_TEXT
                else math.nan
                if text == NO_NUMBER and kind is int
                else kind(text)
            )

        return [
            self.blank() | {name: parsed(name, text) for name, text in zip(names, cells, strict=True)}
            for cells in lines
        ]

    def read(self, source: str | bytes) -> "pd.DataFrame":
        """Read the table as mobs wrote it, from a path or its bytes. It may lack the newer columns."""
        import pandas as pd

        if self.kind == "parquet":
            return self.typed(pd.read_parquet(source))
        # An ID such as 007 or NA stays as it is.
        texts = {
            f"{mark}{name}": str for name, c in self.columns.items() if c.type is str for mark in ("", "#")
        }
        frame = pd.read_csv(
            io.BytesIO(source) if isinstance(source, bytes) else source,
            sep="\t",
            quoting=csv.QUOTE_NONE,
            dtype=texts,
            keep_default_na=False,
            na_values={name: NO_NUMBERS for name in self.columns if name not in texts},
            encoding_errors="replace",
        )
        return self.typed(frame.rename(columns=lambda name: name.removeprefix("#")))

    def read_saved(self, path: str, needed: Iterable[str], cure: str) -> "pd.DataFrame":
        """Read any selection of the rows and columns, even after R, pandas or a spreadsheet has saved it."""
        from mobs_cli.io.tables.cells import clean, contig_name, is_missing, some
        from mobs_cli.io.tables.margins import rows_without_totals
        from mobs_cli.io.tables.reader import TableOptions, open_table

        with open_table(path, TableOptions()) as table:
            names = [name.upper().removeprefix("#").removeprefix("X.") for name in table.header]
            if absent := [name for name in needed if name not in names]:
                raise table.error(table.header_number, f"no column {some(absent)}: {cure}")
            places = {name: names.index(name) for name in self.columns if name in names}
            numeric = [name for name in places if self.columns[name].type is not str]
            table.learn_decimal([places[name] for name in numeric])
            rows = []
            for line in rows_without_totals(table):
                cells = table.cells(line)
                row: Row = {name: clean(cells[place]) or NO_TEXT for name, place in places.items()}
                numbers = table.numbers([row[name] for name in numeric], line.number, numeric)
                row |= {name: contig_name(text) for name, text in row.items() if name.endswith("CHROM")}
                row |= {"SKIPPED": NO_TEXT} if is_missing(row.get("SKIPPED", "")) else {}
                rows.append(row | dict(zip(numeric, map(float, numbers), strict=True)))
        return self.frame(rows)
