"""Modular Bayes Screening of genetic variants against gene expression.

baseline = fit_baseline(y)
table = screen(baseline, genotypes)
genes = cis(expression, genotypes, positions, variants)
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mobs_cli.errors import MobsError

if TYPE_CHECKING:
    from mobs_cli.analyses.cis.arrays import cis
    from mobs_cli.api import fit_baseline, screen
    from mobs_cli.engine.baseline.stored import Baseline, load_baseline

__version__ = "0.1.0"
__all__ = ["Baseline", "MobsError", "cis", "fit_baseline", "load_baseline", "screen"]

_HOMES = {
    "fit_baseline": "api",
    "screen": "api",
    "cis": "analyses.cis.arrays",
    "Baseline": "engine.baseline.stored",
    "load_baseline": "engine.baseline.stored",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `mobs --help` doesn't wait for NumPy."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"mobs_cli.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
