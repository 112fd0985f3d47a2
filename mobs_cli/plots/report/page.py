"""Build one HTML page from a finished study's stored results. page.html has the words."""

import os
import re
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from mobs_cli import __version__
from mobs_cli.engine.distributions import site_key
from mobs_cli.engine.results import GeneTable, as_study
from mobs_cli.engine.self_check import TOLERATED
from mobs_cli.engine.study_analysis import TIED
from mobs_cli.errors import MobsError
from mobs_cli.io.results.columns import SUFFIXES
from mobs_cli.io.results.table import NO_TEXT, escape
from mobs_cli.plots.canvas import FilePath, genotype_names, styled
from mobs_cli.plots.report.panels import (
    OF_SPREAD,
    ReportPanel,
    hotspot_panel,
    lead_panels,
    p_value_panel,
    signal_map,
    signal_panels,
)
from mobs_cli.runtime.output import Outputs
from mobs_cli.stats.association.significance import null_share

FAR_FROM_HWE = 1e-6
FEWEST_FOR_PI0 = 100
CLEAR_PARTNER = 0.05
MOST_GENES_MAPPED = 50
TABLE_COLUMNS = "GENE P_GENE Q_VALUE KIND LEAD ID SLOPE BETA AF DISTANCE SIGNALS Q_SHAPE SKIPPED"


def _computed(table: pd.DataFrame) -> pd.DataFrame:
    """Drop the columns that the run did not compute, so that `name in table` says what can be shown."""
    return table.loc[:, (table.notna() & (table != NO_TEXT)).any()]


def _places(table: pd.DataFrame) -> pd.Series:
    """Write each row's variant as CHROM:POS, or as its ID if it has no position."""
    return (table.CHROM + ":" + table.POS.map("{:.0f}".format)).where(
        table.POS.notna() & table.CHROM.ne(NO_TEXT), table.ID
    )


def _gene_table(genes: pd.DataFrame) -> dict[str, Any]:
    """Give the columns and rows of the searchable table, with None in the empty cells."""
    table = genes.assign(LEAD=_places(genes))
    table = table.assign(
        ID=table.ID.where(table.ID != table.LEAD),
    )
    table = _computed(table[[name for name in TABLE_COLUMNS.split() if name in table]])
    table = table.drop(columns="BETA", errors="ignore") if "SLOPE" in table else table

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            return None if value == NO_TEXT else value
        return None if pd.isna(value) else int(value) if value % 1 == 0 else float(f"{value:.6g}")

    return {"columns": list(table), "rows": [list(map(cell, row)) for row in table.itertuples(index=False)]}


def _variance_qtls(study: GeneTable, genes: pd.DataFrame, fdr: float) -> tuple[pd.DataFrame, bool]:
    """Return the QTLs that the run's log counts, surest first, and whether mean signals were removed."""
    if not study.summary["run"].get("independent"):
        found = genes[(genes["Q_VALUE"] <= fdr) & genes.KIND.str.contains(OF_SPREAD)]
        return found.assign(P=found.P_GENE).sort_values("P", kind="stable"), False
    if study.summary["command_name"] == "trans":  # where a gene may have several
        found = study.signals[study.signals.KIND.str.contains(OF_SPREAD)]
        return found.assign(P=found.P_SIGNAL).sort_values("P", kind="stable"), True
    found = genes[genes["Q_SHAPE"] <= fdr]
    found = found[["GENE", "CHROM"]].assign(
        POS=found.SHAPE_POS, ID=found.SHAPE_ID, KIND=found.SHAPE_KIND, P=found.P_SHAPE
    )
    details = study.signals.drop(columns="KIND").drop_duplicates(["GENE", "CHROM", "POS", "ID"])
    return found.merge(details, how="left").sort_values("P", kind="stable"), True


def _cards(qtls: pd.DataFrame, distributions: dict[str, dict[str, str]]) -> list[dict[str, Any]]:
    """Describe each variance or shape QTL in a few lines, with any stored histograms of its genotypes."""
    cards = []
    for place, qtl in zip(_places(qtls), qtls.to_dict("records"), strict=True):
        stored = distributions.get(qtl["GENE"], {}).get(site_key(qtl))
        qtl = {name: value for name, value in qtl.items() if pd.notna(value) and value != NO_TEXT}
        lines = [
            " · ".join(dict.fromkeys([place, qtl.get("ID", place)])),
            f"{qtl['KIND']}, P = {qtl['P']:.1g}",
        ]
        if "BETA_VAR" in qtl and "variance" in qtl["KIND"]:
            lines.append(f"SD \u00d7 {np.exp(qtl['BETA_VAR']):.2f} for each ALT")
        if qtl.get("P_PARTNER", 1) <= CLEAR_PARTNER:
            partner = "{PARTNER_CHROM}:{PARTNER_POS:.0f}" if "PARTNER_POS" in qtl else "{PARTNER_ID}"
            lines += [f"Interacts with {partner.format(**qtl)}"]
            lines += [
                f"P = {qtl['P_PARTNER']:.1g}"
                + (f", explains {qtl['EXPLAINED']:.0%}" if "EXPLAINED" in qtl else "")
            ]
        cards.append(
            {
                "gene": qtl["GENE"],
                "lines": lines,
                "genotypes": genotype_names(qtl.get("REF", NO_TEXT), qtl.get("ALT", NO_TEXT)),
                "histograms": stored and [list(map(int, row.split())) for row in stored.split(";")],
            }
        )
    return cards


def _genome_panels(
    genes: pd.DataFrame, signals: pd.DataFrame | None, fdr: float
) -> tuple[list[ReportPanel], dict[str, int]]:
    """Draw where a `trans` study's signals lie, or else its leads, and count the genes at each hotspot."""
    panels = []
    if signals is not None and len(signals):
        signals = signals.assign(
            TEST=signals.KIND.str.extract(f"({OF_SPREAD})")[0].fillna("mean"), Q_VALUE=0.0
        )
        signals = signals.merge(genes[["GENE", "GENE_CHROM", "GENE_POS"]])
        if signals.GENE.nunique() <= MOST_GENES_MAPPED:
            panels.append(signal_map(signals))
        # The other genes' leads show how far the genome reaches.
        genes = pd.concat([signals, genes.assign(Q_VALUE=1.0)])
    panel, hotspots = hotspot_panel(genes, fdr)
    return [*panels, panel], hotspots


def _facts(study: GeneTable) -> dict[str, Any]:
    """Gather what the template shows. What an older release did not store is None or empty."""
    summary, genes = study.summary, pd.DataFrame(study).reset_index()
    fdr = summary["genes"].get("fdr", 0.05)
    tested, egenes = genes[genes.SKIPPED == NO_TEXT], genes[genes["Q_VALUE"] <= fdr]
    p, known = tested.P_GENE.dropna(), _computed(egenes)
    qtls, adjusted = _variance_qtls(study, genes, fdr)
    panels = list(lead_panels(known)) if len(egenes) else []
    if study.signals is not None and len(study.signals):
        panels += signal_panels(study.signals)
    mapped = summary["command_name"] == "trans" and "CHROM" in known
    genome_panels, hotspots = _genome_panels(genes, study.signals, fdr) if mapped else ([], {})
    far_from_hwe = None
    if "P_HWE" in known and tested.N2.any():  # a cross that is coded 0 and 1 has no such proportions
        far = egenes[egenes.P_HWE < FAR_FROM_HWE].sort_values("P_HWE", kind="stable")
        far_from_hwe = far.assign(LEAD=_places(far)).to_dict("records")
    warned = summary.get("gene_warnings", {}).items()
    tied = [escape(gene) for text, names in warned if text.startswith(TIED.split(":")[0]) for gene in names]
    inflation = summary.get("inflation")
    inflation = inflation if isinstance(inflation, dict) else {"": inflation}
    skipped = genes[genes.SKIPPED != NO_TEXT]
    return {
        "name": os.path.basename(study.prefix or "study"),
        "summary": summary,
        "run": summary["run"],
        "cis": summary["command_name"] == "cis",
        "fdr": fdr,
        # The run logs its gravest warnings last.
        "warnings": [re.split(r"( \([^()]*\))", text) for text in reversed(summary.get("warnings", ()))],
        "tested": len(tested),
        "skipped": {reason: list(rows.GENE) for reason, rows in skipped.groupby("SKIPPED")},
        "egenes": list(egenes.sort_values("P_GENE", kind="stable").GENE),
        "signals": None if study.signals is None else study.signals.groupby("GENE").size(),
        "p_values": p_value_panel(p, null_share(p.to_numpy()) if len(p) >= FEWEST_FOR_PI0 else None),
        "inflation": {test: factor for test, factor in inflation.items() if factor is not None},
        "tied": tied if "flags" in summary else None,
        "tied_egenes": list(egenes.GENE[egenes.GENE.isin(tied)]),
        "far_from_hwe": far_from_hwe,
        "panels": panels,
        "genome_panels": genome_panels,
        "hotspots": hotspots,
        "adjusted": adjusted,
        "data": _gene_table(genes) | {"fdr": fdr, "qtls": _cards(qtls, summary.get("distributions", {}))},
    }


@styled()
def _render(study: GeneTable) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters["n"] = "{:,}".format
    environment.globals |= {"version": __version__, "TOLERATED": TOLERATED, "FAR_FROM_HWE": FAR_FROM_HWE}
    return environment.get_template("page.html").render(_facts(study))


def report(study: GeneTable | FilePath, output: FilePath | None = None) -> str:
    """Return the report of a `cis` or `trans` study as HTML, and write it to `output` if that is given.

    `study` is what `cis`, `trans` or `load_study` returned, or a finished run's prefix or any of its files.
    """
    study = as_study(study)
    counts = study.summary["genes"]
    if len(study) != (expected := counts["tested"] + sum(counts["skipped"].values())):
        raise MobsError(
            f"{study.name}: its gene table has {len(study):,} of the run's {expected:,} rows: "
            "give the files that it wrote"
        )
    with Outputs([study.prefix + suffix for suffix in SUFFIXES] if study.prefix else []) as outputs:
        file = None if output is None else outputs.open(os.fspath(output))
        page = _render(study)
        if file:
            file.write(page.encode(errors="replace"))
    return page
