"""mobs screens genetic variants for any change in a gene's expression, by Modular Bayes Screening.

baseline = fit_baseline(y)
table = screen(baseline, genotypes)
genes = cis("expression.bed", "genotypes.vcf.gz", transform="rank-normal")
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mobs_cli.errors import MobsError

if TYPE_CHECKING:
    from mobs_cli import plot
    from mobs_cli.analyses.coloc import coloc
    from mobs_cli.api.screening import fit_baseline, screen
    from mobs_cli.api.studies import cis, replicate, trans
    from mobs_cli.engine.baseline.stored import Baseline, load_baseline
    from mobs_cli.engine.results import load_study
    from mobs_cli.plots.report.page import report

__version__ = "0.1.0"
__all__ = [
    "Baseline",
    "MobsError",
    "cis",
    "coloc",
    "fit_baseline",
    "load_baseline",
    "load_study",
    "plot",
    "replicate",
    "report",
    "screen",
    "trans",
]

_HOMES = {
    "fit_baseline": "api.screening",
    "screen": "api.screening",
    "cis": "api.studies",
    "trans": "api.studies",
    "replicate": "api.studies",
    "coloc": "analyses.coloc",
    "load_study": "engine.results",
    "report": "plots.report.page",
    "Baseline": "engine.baseline.stored",
    "load_baseline": "engine.baseline.stored",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `mobs --help` doesn't wait for NumPy."""
    if name == "plot":
        return import_module("mobs_cli.plot")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"mobs_cli.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
