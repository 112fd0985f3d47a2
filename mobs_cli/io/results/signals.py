"""The tables of `cis --independent` and `--interaction`: signals, credible sets and interactions."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from mobs_cli.io.results.genes import NO_TEXT, cell_text

SIGNALS, SETS, INTERACTIONS = ".signals.tsv", ".sets.tsv", ".interactions.tsv"
SITE = ("CHROM", "POS", "ID", "REF", "ALT")
NO_SITE = "\t".join([NO_TEXT, "nan", NO_TEXT, NO_TEXT, NO_TEXT])
SIGNAL_COLUMNS = (
    *("GENE", "SIGNAL", *SITE, "KIND", "BETA", "SE", "P_SIGNAL"),
    *("SET_SIZE", "PIP", "SET_R2", "DOMINANCE", "SD_RATIO", "PHENOTYPE"),
)
SET_COLUMNS = ("GENE", "SIGNAL", *SITE, "PIP")
INTERACTION_COLUMNS = (
    *("GENE", *SITE, "COVARIATE", "VARIANTS", "BETA_G", "BETA_GXC", "SE_GXC", "SE_ROBUST"),
    *("P_INTERACTION", "P_GENE", "Q_VALUE", "P_SHAPE_LEFT", "PHENOTYPE"),
)
COLUMNS = {"signals": SIGNAL_COLUMNS, "sets": SET_COLUMNS, "interactions": INTERACTION_COLUMNS}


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


def _line(*cells: str) -> bytes:
    return ("\t".join(cells) + "\n").encode(errors="replace")


def _cells(*values: str | float | None) -> str:
    return "\t".join(map(cell_text, values))


def header(columns: Iterable[str]) -> bytes:
    return b"#" + _line(*columns)


def member_line(site: str, pip: float) -> str:
    return f"{site}\t{pip:.4g}\n"


def signal_line(gene: str, number: int, row: SignalRow) -> bytes:
    size, pip = row.members.count("\n"), f"{row.pip:.4g}"
    rest = (row.kind, row.beta, row.se, row.p_signal, size, pip, row.set_r2, row.dominance, row.sd_ratio)
    return _line(cell_text(gene), str(number), row.site, _cells(*rest, row.phenotype))


def set_lines(gene: str, number: int, row: SignalRow) -> bytes:
    return b"".join(_line(cell_text(gene), str(number), member) for member in row.members.split("\n")[:-1])


def interaction_line(gene: str, row: InteractionRow, q_value: float) -> bytes:
    estimates = (row.beta_g, row.beta_gxc, row.se_gxc, row.se_robust)
    rest = (row.covariate, row.variants, *estimates, row.p_interaction, row.p_gene, q_value, row.p_shape_left)
    return _line(cell_text(gene), row.site, _cells(*rest, row.phenotype))
