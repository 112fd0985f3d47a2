"""Say what a run asks of each locus, and refuse the requests that can't be honoured."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mobs_cli.engine.cohort import Cohort
from mobs_cli.errors import MobsError
from mobs_cli.flags import from_flags
from mobs_cli.io.tables.cells import some


@dataclass(frozen=True)
class LocusSettings:
    """Holds the flags of these names. It is true if the run looks inside the windows at all."""

    independent: bool = False
    interaction: str | Sequence[str] | None = None
    """It names covariates. Summaries give a single name without a list, so it is kept so here."""
    sumstats: bool = False

    def __post_init__(self) -> None:
        names = self.covariates
        object.__setattr__(self, "interaction", names[0] if len(names) == 1 else names or None)

    def __bool__(self) -> bool:
        return self.independent or bool(self.covariates)

    @property
    def covariates(self) -> tuple[str, ...]:
        given = self.interaction
        return (given,) if isinstance(given, str) else tuple(dict.fromkeys(() if given is None else given))

    @classmethod
    def of_run(cls, run: Mapping[str, Any]) -> "LocusSettings":
        """Read them from that entry of a summary."""
        return from_flags(cls, run)

    def check(self, family: str) -> None:
        if self and family != "gaussian":
            raise MobsError(
                f"{'--independent' if self.independent else '--interaction'} can't be used with --family "
                f"{family}, as it has no model of counts: give them with --transform rank-normal, and no "
                "--family"
            )

    def resolved(self, given: Cohort, kept: Cohort, path: str | None) -> "LocusSettings":
        """Give each covariate its column's name. `kept` is `given` without its redundant covariates."""
        return replace(self, interaction=[_column(name, given, kept, path) for name in self.covariates])


def interaction_values(cohort: Cohort, name: str) -> np.ndarray:
    """Return a covariate's (samples,) values. A first level holds the samples that have no other."""
    names = cohort.covariate_names
    if name not in cohort.reference_levels:
        return cohort.covariates[:, [column == name for column in names]].sum(axis=1)
    start = name.partition("=")[0] + "="
    return 1 - cohort.covariates[:, [column.startswith(start) for column in names]].sum(axis=1)


def _column(name: str, given: Cohort, kept: Cohort, path: str | None) -> str:
    """Find the column that a user means. A text covariate with two levels stands for its second."""
    if not given.covariate_names:
        raise MobsError(f"--interaction {name}: it names a covariate: give their file with --covariates")
    names = list(dict.fromkeys([*given.reference_levels, *given.covariate_names]))
    start = f"{path or '--expression-pcs'}: --interaction {name}"
    found = [name] if name in names else [column for column in names if column.startswith(f"{name}=")]
    if not found:
        columns = list(dict.fromkeys(column.partition("=")[0] for column in given.covariate_names))
        near = [column for column in columns if column.lower().endswith(name.lower())]
        near = near or difflib.get_close_matches(name, [*columns, *names], 1)
        cure = f"did you mean {near[0]}?" if name and near else f"give one of {some(columns, 5)}"
        if levels := [column for column in names if column.startswith(name.partition("=")[0] + "=")]:
            cure = f"give one of {some(levels, 10)}"
        raise MobsError(f"{start}: no such covariate is in use: {cure}")
    if len(found) > 2:
        raise MobsError(
            f"{start}: it has {len(found)} levels: to set one against the rest, name it ({some(found, 10)})"
        )
    values = interaction_values(given, found[-1])
    if not np.ptp(values) or not np.array_equal(values, interaction_values(kept, found[-1])):
        raise MobsError(
            f"{start}: it is constant, or collinear with the covariates before it: choose another"
        )
    return found[-1]
