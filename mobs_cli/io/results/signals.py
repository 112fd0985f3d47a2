"""The tables of `cis --independent` and `--interaction`: signals, credible sets and interactions."""

import math
from dataclasses import dataclass

from mobs_cli.io.results.table import NO_TEXT, Row, cell_text, site_cells

NO_SITE = "\t".join([NO_TEXT, "nan", NO_TEXT, NO_TEXT, NO_TEXT])


@dataclass(frozen=True)
class SignalRow:
    site: str
    """The lead's `SITE` columns, joined by tabs."""
    kind: str
    beta: float
    se: float
    p_signal: float
    pip: float
    set_r2: float
    """The lowest r² between the lead and a variant of its set."""
    dominance: float
    sd_ratio: float
    members: str
    """A line for each variant of the credible set: its site and PIP. Text, as a study holds millions."""
    phenotype: str = NO_TEXT
    """Of a group, the member that shows it best."""

    def holds(self, other: "SignalRow") -> bool:
        return f"\n{other.site}\t" in f"\n{self.members}"

    def cells(self) -> Row:
        return _cells(self) | {"SET_SIZE": self.members.count("\n"), "PIP": float(f"{self.pip:.4g}")}

    def set_lines(self, gene: str, number: int) -> bytes:
        """Write its lines of the table of credible sets."""
        lines = self.members.split("\n")[:-1]
        return "".join(f"{cell_text(gene)}\t{number}\t{line}\n" for line in lines).encode(errors="replace")


@dataclass(frozen=True)
class InteractionRow:
    covariate: str
    site: str = NO_SITE
    variants: int = 0
    beta_g: float = math.nan
    beta_gxc: float = math.nan
    se_gxc: float = math.nan
    se_robust: float = math.nan
    p_interaction: float = math.nan
    p_gene: float = math.nan
    p_shape_left: float = math.nan
    phenotype: str = NO_TEXT

    def cells(self) -> Row:
        return _cells(self)


def _cells(row: SignalRow | InteractionRow) -> Row:
    """Each field is the column of its name in capitals."""
    return {name.upper(): value for name, value in vars(row).items()} | site_cells(row.site)


def member_line(site: str, pip: float) -> str:
    return f"{site}\t{pip:.4g}\n"
