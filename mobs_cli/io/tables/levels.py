"""Codes the cells of a table's rows as a chunk of genotypes, dosages, labels or measurements."""

import re
from collections.abc import Sequence

import numpy as np

from mobs_cli import limits
from mobs_cli.io.genotypes.calls import dosage_probabilities, round_dosages
from mobs_cli.io.genotypes.source import MISSING, Chunk, ReadOptions
from mobs_cli.io.tables.cells import clean, is_missing, is_value, lookalikes, mostly_numbers, shown, some
from mobs_cli.io.tables.reader import Table
from mobs_cli.io.tables.sites import Site, needs_order, site_lines
from mobs_cli.io.tables.text import Line

MOST_WHOLE_LEVELS = 10
"""Separates grades from measurements, such as ages, by their distinct whole numbers, under `--knots`."""
_GT = re.compile(r"([01.])[/|]([01.])")
_NO_DIGIT = -2
_NO_CALL = re.compile(r"(?i)([-N0?XZ.])([/|: ]?\1)?|NC|No ?Call|U|-?9|-1|---")
_LETTER_CALL = re.compile(r"(?i)([ACGTBDI])[/|: ]?([ACGTBDI])")
_MARKER_ID = re.compile(r"rs\d+$|(chr)?[0-9XYM]\w?[:_]\d{3}")
MISSING_CODES = (9, 99, 999, -9, -99, -999)
"""Lists what stands for a missing call beside 0, 1 and 2. In a marker's row, so does BLUPF90's 5."""


def single_digits(rows: Sequence[Line], count: int, delimiter: str) -> tuple[np.ndarray, np.ndarray]:
    """Find the rows whose last `count` cells are single digits or NA, and return those cells as int8.

    This is the fast way, as it splits nothing. The rows' cells must have been counted before.
    """
    length, places, texts = 2 * count, [], []
    for place, (_, text) in enumerate(rows):
        values = text[-length:]
        if "A" in values:
            values = text[-3 * count :].replace(f"{delimiter}NA", f"{delimiter}.")[-length:]
        if len(values) == length and values.isascii():
            places.append(place)
            texts.append(values)
    # A delimiter and a digit make one little-endian 16-bit number, which one look-up checks and decodes.
    codes = np.full(1 << 16, _NO_DIGIT, np.int8)
    codes[[ord(delimiter) | digit << 8 for digit in b"0123456789."]] = [*range(10), MISSING]
    digits = np.empty((len(places), count), np.int8)
    for start in range(0, len(places), 64):  # few enough to stay in the cache
        pairs = np.frombuffer("".join(texts[start : start + 64]).encode(), "<u2").reshape(-1, count)
        codes.take(pairs, out=digits[start : start + 64], mode="wrap")
    good = digits.min(axis=1) != _NO_DIGIT
    return np.array(places, np.intp)[good], digits[good]


def _copies(label: str, site: Site) -> float | None:
    """Count the copies of ALT in a call such as 0/1, or such as AG where the site has those alleles."""
    if call := _GT.fullmatch(label):
        return np.nan if "." in label else int(call[1]) + int(call[2])
    label, site = label.upper(), site._replace(ref=site.ref.upper(), alt=site.alt.upper())
    alleles = re.split(r"[/|: ]", label) if len(label) > 2 else list(label)
    if len(alleles) != 2 or "." in (site.ref, site.alt):
        return None
    if set(alleles) & {"0", "N", "-", "."} - {site.ref, site.alt}:
        return np.nan
    return alleles.count(site.alt) if set(alleles) <= {site.ref, site.alt} else None


def _is_marker(site: Site) -> bool:
    """Tell whether a row's position or ID shows that it holds genotypes, and no other predictor."""
    return bool(site.chrom or _MARKER_ID.match(site.id))


def _no_calls(labels: set[str], site: Site) -> set[str]:
    """Return the labels, such as NN or -, that stand for a missing call in a row of genotypes.

    Among other labels, N may be an answer and - a result, so all the others must look like calls.
    """
    gaps = {label for label in labels if _NO_CALL.fullmatch(label) and not _GT.fullmatch(label)}
    gaps = {label for label in gaps if label[0] not in (site.ref, site.alt)}
    calls = labels - gaps
    if all(_GT.fullmatch(label) or _LETTER_CALL.fullmatch(label) for label in calls) and calls:
        return gaps
    # One letter a call: IUPAC's codes, or the A, H and B of a cross.
    is_lettered = len(calls) > 1 and (
        calls <= set("AHB") or (calls <= set("ACGTRYSWKM") and calls & set("ACGT"))
    )
    return gaps if is_lettered or _is_marker(site) else set()


class ChunkBuilder:
    """Takes the rows one at a time, with a column for each of the table's samples."""

    def __init__(self, table: Table, samples: list[str], sites: Sequence[Site], options: ReadOptions) -> None:
        self._table, self._samples, self._sites, self._options = table, samples, sites, options
        self.calls = np.empty((len(sites), len(samples)), np.int8)
        self._unordered = np.zeros(len(sites), bool)
        self._dosages: dict[int, np.ndarray] = {}
        self._measured: dict[int, np.ndarray] = {}
        self._warnings: set[str] = set()
        self._as_dosages = options.field == "DS" or options.soft_calls
        self._only_genotypes = options.soft_calls or needs_order(options)

    def add_digits(self, rows: np.ndarray, digits: np.ndarray) -> np.ndarray:
        """Add rows of 0 to 9 and MISSING all at once, and return those that must go through `add_cells`."""
        counts_ref = np.array([site.counts_ref for site in self._sites], bool)[rows, None]
        # 0 and 2 change places by their second bit. 1 and MISSING are odd, and stay.
        self.calls[rows] = digits ^ ((~digits & 1) * counts_ref * np.int8(2)) if counts_ref.any() else digits
        highest = digits.max(axis=1, initial=0)
        large, may_have_codes = rows[highest > 2], highest[highest > 2] == 9
        if self._as_dosages or self._only_genotypes:
            return large
        sites = [self._sites[row] for row in large.tolist()]
        nines = self.calls[large[may_have_codes]]
        may_have_codes[may_have_codes] = ((nines <= 2) | (nines == 9)).all(axis=1)
        return large[may_have_codes | np.array([site.alt != "." or _is_marker(site) for site in sites], bool)]

    def add_cells(self, row: int, line: int, cells: list[str]) -> None:
        kinds = set(cells)
        # Labels are few, so a row of many kinds is parsed as numbers without a look at each of them.
        if len(kinds) <= limits.MAX_LEVELS or not all(map(is_value, map(clean, cells[:8]))):
            cleaned = {cell: clean(cell) for cell in kinds}
            if not all(map(is_value, cleaned.values())) and not mostly_numbers(
                map(cleaned.__getitem__, cells)
            ):
                deleted = "--" if "-" in (self._sites[row].ref, self._sites[row].alt) else None
                labels = {
                    c: text for c, text in cleaned.items() if text == deleted or not is_missing(text, True)
                }
                return self._add_labels(row, line, cells, labels)
        values = self._table.numbers(cells, line, self._samples)
        return self.add_numbers(row, line, 2 - values if self._sites[row].counts_ref else values)

    def _add_labels(self, row: int, line: int, cells: list[str], labels: dict[str, str]) -> None:
        gaps = _no_calls(set(labels.values()), self._sites[row])
        self._warnings.update(f"{self._table.name}: {gap} is read as a missing call" for gap in gaps)
        labels = {cell: label for cell, label in labels.items() if label not in gaps}
        copies = {cell: _copies(label, self._sites[row]) for cell, label in labels.items()}
        if None not in copies.values():
            return self.add_numbers(row, line, np.array([copies.get(cell, np.nan) for cell in cells], float))
        odd = shown(next(labels[cell] for cell in cells if copies.get(cell, 0) is None))
        if self._as_dosages or self._only_genotypes:
            raise self._table.error(line, f"{odd} is not a genotype: write the copies of one allele")
        if self._sites[row].alt != ".":
            self._warnings.add(
                f"{self._table.name}: rows whose calls are not of their alleles are read as labels"
            )
        letters = {cell: _LETTER_CALL.fullmatch(label) for cell, label in labels.items()}
        if all(letters.values()):  # AG and GA are one genotype
            labels = {
                cell: "".join(sorted((call[1] + call[2]).upper())) for cell, call in letters.items() if call
            }
        if alike := lookalikes(sorted(labels.values())):
            self._warnings.add(f"{self._table.name}: labels that look alike are kept apart: {some(alike)}")
        return self._add_ranked(row, line, list(map(labels.get, cells)))

    def _without_codes(self, values: np.ndarray, site: Site) -> np.ndarray:
        """Make a code such as 9 missing, where it is the only number that no genotype could be."""
        outside = (values < 0) | (values > 2)
        if site.alt != "." or not outside.any():  # with alleles, whatever is no dosage is missing
            return values
        odd, name = np.unique(values[outside]), self._table.name
        if not _is_marker(site):
            is_code = odd[0] in MISSING_CODES and not (values % 1 > 0).any()
        elif not (is_code := odd[0] in (*MISSING_CODES, 5)) and len(odd) == 1 and odd[0] > 2:
            self._warnings.add(
                f"{name}: {odd[0]:g} is read as a level, not a genotype: if it is missing, write NA"
            )
        if len(odd) > 1 or not is_code:
            return values
        self._warnings.add(f"{name}: {odd[0]:g} is read as a missing call where the other values are 0 to 2")
        return np.where(outside, np.nan, values)

    def add_numbers(self, row: int, line: int, values: np.ndarray) -> None:
        """Add a row of float64, with NaN for missing. For genotypes they are copies of ALT."""
        values = self._without_codes(values, self._sites[row])
        options, present = self._options, values[~np.isnan(values)]
        fractions = present[present != np.rint(present)]
        has_alleles = self._sites[row].alt != "."
        is_measured = len(fractions) or len(np.unique(present)) > MOST_WHOLE_LEVELS
        is_dosage = options.soft_calls and ((present >= 0) & (present <= 2)).all()
        if options.continuous and is_measured and options.field != "DS" and not is_dosage:
            self._measured[row], self.calls[row] = values, np.where(np.isnan(values), MISSING, 0)
        elif options.field == "DS" or is_dosage or has_alleles:
            if len(fractions) and not self._as_dosages:
                self._warnings.add(f"{self._table.name}: it holds dosages, which are rounded to calls")
            dosages = values.clip(-10, 10).astype(np.float32)
            self.calls[row] = round_dosages(dosages, options.dosage_tolerance, self._warnings)
            if options.soft_calls:
                self._dosages[row] = dosages
        elif self._only_genotypes and len(odd := present[(present < 0) | (present > 2)]):
            raise self._table.error(line, f"{odd[0]:g} is not a genotype: write 0, 1, 2, or NA if missing")
        elif len(fractions):
            cure = "" if self._only_genotypes else ", or screen measurements with --knots"
            raise self._table.error(
                line, f"{fractions[0]:g} is not a level: give --field DS to round dosages{cure}"
            )
        elif ((present >= 0) & (present < limits.MAX_LEVELS)).all():
            self.calls[row] = np.nan_to_num(values, nan=MISSING)
        else:
            self._warnings.add(
                f"{self._table.name}: rows with numbers outside 0 to {limits.MAX_LEVELS - 1} are read as "
                "labels, with no BETA: if -1 or -9 means missing, write NA"
            )
            self._add_ranked(row, line, [None if value != value else value for value in values.tolist()])

    def _add_ranked(self, row: int, line: int, labels: Sequence[str | None] | Sequence[float | None]) -> None:
        levels = sorted({label for label in labels if label is not None})
        if len(levels) > limits.MAX_LEVELS:
            raise self._table.error(
                line, f"{len(levels)} levels, past the limit of {limits.MAX_LEVELS}: bin or merge them"
            )
        codes: dict[object, int] = {level: code for code, level in enumerate(levels)}
        self.calls[row], self._unordered[row] = [codes.get(label, MISSING) for label in labels], True

    def chunk(self, selected: np.ndarray | slice) -> Chunk:
        calls = self.calls if isinstance(selected, slice) else self.calls.take(selected, axis=1)
        chunk = Chunk(site_lines(self._sites), calls, warnings=self._warnings)
        chunk.unordered = self._unordered if self._unordered.any() else None
        if self._options.soft_calls:
            dosages = calls.astype(np.float32)
            for row, values in self._dosages.items():
                dosages[row] = values[selected]
            chunk.probabilities = dosage_probabilities(dosages, calls)
        if self._measured:
            chunk.values, chunk.continuous = np.full(calls.shape, np.nan), np.zeros(len(calls), bool)
            for row, values in self._measured.items():
                chunk.values[row], chunk.continuous[row] = values[selected], True
        return chunk
