"""Reads the sample columns of VCF text. Each record goes to the fastest parser that can vouch for it.

Ours take the ordinary records many at once. The rest go to htslib, which is slower but reads them all.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mobs_cli.io import byte_ranges
from mobs_cli.io.byte_ranges import NUMBER
from mobs_cli.io.genotypes.calls import count_alleles
from mobs_cli.io.genotypes.codec import RecordError
from mobs_cli.io.genotypes.dosages import Rounding
from mobs_cli.io.vcf import htslib
from mobs_cli.io.vcf.cells import Cells, binary_calls, fixed_genotypes
from mobs_cli.io.vcf.fields import Fields, GtCalls
from mobs_cli.io.vcf.header import FIXED_COLUMNS

_BIALLELIC_COUNTS = {"DS": 1, "HDS": 2, "GP": 3}
_CALL = re.compile(rb"(?:\.|\d{1,9})(?:[/|](?:\.|\d{1,9}))*")
_NUMBERS = re.compile(rb"(?:\.|%b)(?:,(?:\.|%b))*" % (NUMBER.pattern, NUMBER.pattern), re.IGNORECASE)


def line_fault(data: bytes, start: int, message: str) -> RecordError:
    site = re.match(rb"([^\s#]{1,60})\t(\d{1,18})\t", data[start : start + 80])
    return RecordError(
        f"at {byte_ranges.text_of(site[1])}:{int(site[2])}, {message}" if site else message, start
    )


class SampleColumns(NamedTuple):
    """Says where each record's line starts in `data`, the tab before its first sample, and its end."""

    data: bytes
    lines: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    formats: list[list[str]]
    format: np.ndarray
    """This is each record's place in `formats`."""


class TextFields(Fields):
    """Supplies the FORMAT values of a batch of VCF lines."""

    def __init__(
        self, columns: SampleColumns, samples: list[str], alts: np.ndarray, rounding: Rounding, reader: str
    ) -> None:
        super().__init__(samples, alts, rounding)
        self._columns, self._ours = columns, reader != "htslib"
        self._last: tuple[np.ndarray, Cells] | None = None

    def _places(self, key: str) -> np.ndarray:
        """Return where the key stands in each record's FORMAT, or -1."""
        places = [keys.index(key) if key in keys else -1 for keys in self._columns.formats]
        return np.array(places)[self._columns.format]

    def has(self, key: str) -> np.ndarray:
        return self._places(key) >= 0

    def fault(self, record: int, message: str) -> RecordError:
        return line_fault(self._columns.data, self._columns.lines[record], message)

    def _cells(self, records: np.ndarray) -> Cells:
        """Split these records into cells, and keep them, as GT and a dosage are usually both read."""
        if self._last is None or not np.array_equal(self._last[0], records):
            data, _, starts, ends, *_ = self._columns
            self._last = records, Cells(data, starts[records], ends[records], len(self.samples))
        return self._last[1]

    def may_be_haploid(self) -> np.ndarray:
        places = self._places("GT")
        unsure = places >= 0
        if self._ours and len(leading := np.flatnonzero(places == 0)):
            unsure[leading] = ~self._cells(leading).all_paired()
        return unsure

    def genotypes(self, records: np.ndarray) -> Iterator[GtCalls]:
        data, _, starts, ends, *_ = self._columns
        buffer, samples, left = np.frombuffer(data, np.uint8), len(self.samples), np.zeros(len(starts), bool)
        left[records] = True
        leading = (self._places("GT") == 0) & self._ours
        fixed = leading & (ends - starts == 4 * samples)
        if len(some := np.flatnonzero(left & fixed & (self.alts == 1))):
            vouched, calls = binary_calls(buffer, starts[some], samples)
            left[some] = ~vouched
            yield GtCalls(some[vouched], calls)
        for tried in (fixed, leading):
            if len(some := np.flatnonzero(left & tried)):
                if tried is fixed:
                    vouched, first, second = fixed_genotypes(buffer, starts[some], samples, self.alts[some])
                    single = None
                else:
                    vouched, first, second, single = self._cells(some).genotypes(self.alts[some])
                    single = single[vouched] if single.any() else None
                left[some] = ~vouched
                if not vouched.all():
                    some, first, second = some[vouched], first[vouched], second[vouched]
                yield GtCalls(some, count_alleles(first, second, self.alts[some]), single)
        if left.any():
            yield from htslib.genotypes(self, self._by_htslib("GT", np.flatnonzero(left)))

    def numbers(self, key: str, records: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        places, left = self._places(key), np.zeros(len(self.alts), bool)
        left[records] = True
        tried = left & (self.alts == 1) & self._ours
        for place in np.unique(places[tried]).tolist():
            some = np.flatnonzero(tried & (places == place))
            vouched, values = self._cells(some).numbers(place, _BIALLELIC_COUNTS[key])
            left[some] = ~vouched
            yield (some, values) if vouched.all() else (some[vouched], values[vouched])
        if left.any():
            yield from self._by_htslib(key, np.flatnonzero(left))

    def _by_htslib(self, key: str, records: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Give htslib the sample columns under a header and sites of our own, as odd ones crash it.

        It would drop surplus columns, and take an empty value or 0x25 for a number, so we look first.
        """
        data, _, starts, ends, formats, which = self._columns
        places, samples = self._places(key)[records].tolist(), len(self.samples)
        texts = [data[starts[each] : ends[each]].rstrip(b"\t\r ") for each in records.tolist()]
        edges = np.cumsum([0, *map(len, texts)])
        cells = Cells(b"".join(texts), edges[:-1], edges[1:], samples)
        # VCF 4.4 allows a phase before the first allele, and the htslib in some cyvcf2 wheels does not.
        if key == "GT" and cells.has_leading_phases():
            texts = [re.sub(rb"\t[/|]", b"\t", text) for text in texts]
        hexadecimal = np.array([b"x" in text or b"X" in text for text in texts])
        for each in np.flatnonzero(~cells.whole() | cells.has_empty_values() | hexadecimal).tolist():
            self._check(records[each], texts[each], key, places[each])
        others = [f"X{place}" for place in range(max(map(len, formats)))]  # read as text, whatever they hold
        header = ["##fileformat=VCFv4.3", "##contig=<ID=.>"] + [
            f"##FORMAT=<ID={name},Number=.,Type={'Float' if name == key != 'GT' else 'String'}>"
            for name in (key, *others)
        ]
        lines = ["\n".join([*header, "\t".join([*FIXED_COLUMNS, *map(str, range(samples))])]).encode()]
        for text, place, number in zip(texts, places, which[records].tolist(), strict=True):
            keys = ":".join([*others[:place], key, *others[place + 1 : len(formats[number])]])
            lines.append(b".\t1\t.\tN\t.\t.\t.\t.\t" + keys.encode() + text)
        try:
            groups = htslib.parse(b"\n".join([*lines, b""]), key, len(records))
        except htslib.HtslibError as error:
            at = error.record
            self._check(records[at], texts[at], key, places[at])
            why = str(error).removesuffix(" at .:1")
            raise self.fault(records[at], f"or soon after, {why}: check the records there") from None
        return ((records[some], values) for some, values in groups)

    def _check(self, record: int, text: bytes, key: str, place: int) -> None:
        """Name what is wrong with a record's sample columns, if anything is."""
        cells = text.split(b"\t")[1:]
        if len(cells) != len(self.samples):
            raise self.fault(
                record,
                f"it has {len(cells):,} sample columns, but the header names {len(self.samples):,}: "
                "the file is truncated or corrupt, so mend the line or make the file again",
            )
        legal, what = (_CALL, "a genotype") if key == "GT" else (_NUMBERS, f"a number for {key}")
        for sample, cell in zip(self.samples, cells, strict=True):
            if cell.count(b":") >= len(self._columns.formats[self._columns.format[record]]):
                raise self.fault(
                    record, f"sample {sample} has more fields than FORMAT names: mend the record"
                )
            for value in cell.split(b":")[place : place + 1]:  # trailing fields may be dropped
                if not legal.fullmatch(value):
                    message = f"sample {sample} has {byte_ranges.shown(value)}, which is not {what}"
                    raise self.fault(record, f"{message}: mend the record")
