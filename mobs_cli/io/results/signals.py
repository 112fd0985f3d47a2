"""Hold the rows of the signals table and their credible sets, for `cis` and `trans`."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from mobs_cli.io.results.table import NO_TEXT, Row, cell_text, site_cells


@dataclass(frozen=True)
class SignalRow:
    """Holds one signal. A field is the column of its name in capitals, unless it says otherwise."""

    site: str
    """These are the lead's `SITE` cells, joined by tabs."""
    kind: str
    beta: float
    se: float
    p_signal: float
    pip: float
    set_r2: float
    dominance: float
    sd_ratio: float
    members: str
    """This is the credible set, from `member_lines`. It is text, as a study's sets hold millions."""
    phenotype: str = NO_TEXT
    slope: float = math.nan
    slope_se: float = math.nan
    beta_var: float = math.nan
    se_var: float = math.nan
    partner_chrom: str = NO_TEXT
    partner_pos: int | None = None
    partner_id: str = NO_TEXT
    p_partner: float = math.nan
    explained: float = math.nan
    log_factors: str = ""
    """This is its column of the lbf table, from `lbf.factors_text`, if the run writes one."""

    def holds(self, other: "SignalRow") -> bool:
        """Say whether its credible set holds the other signal's lead."""
        return f"\n{other.site}\t" in f"\n{self.members}"

    def cells(self) -> Row:
        cells = {name.upper(): value for name, value in vars(self).items() if name not in LONG_FIELDS}
        size, pip = self.members.count("\n"), float(f"{self.pip:.4g}")
        return cells | site_cells(self.site) | {"SET_SIZE": size, "PIP": pip}

    def set_lines(self, gene: str, number: int) -> bytes:
        """Write its lines of the table of credible sets."""
        start = f"{cell_text(gene)}\t{number}\t"
        return "".join(f"{start}{line}\n" for line in self.members.split("\n")[:-1]).encode(errors="replace")


LONG_FIELDS = ("members", "log_factors")


def member_lines(sites: Iterable[str], pips: Iterable[float]) -> str:
    """Write a credible set with a line for each variant, which has its site and its PIP."""
    return "".join(f"{site}\t{pip:.4g}\n" for site, pip in zip(sites, pips, strict=True))
