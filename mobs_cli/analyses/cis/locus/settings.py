"""What a run asks of each locus, and the requests that can't be honoured."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mobs_cli.errors import MobsError
from mobs_cli.io.tables.cells import some


@dataclass(frozen=True)
class LocusSettings:
    independent: bool = False
    interaction: str | None = None
    """A covariate's name."""

    def __bool__(self) -> bool:
        return self.independent or self.interaction is not None

    @classmethod
    def of_run(cls, run: Mapping[str, Any]) -> "LocusSettings":
        """From that entry of a summary."""
        return cls(run.get("independent", False), run.get("interaction"))

    def check(self, family: str, soft_calls: bool) -> None:
        start = f"{'--independent' if self.independent else '--interaction'} can't be used with"
        if self and family != "gaussian":
            raise MobsError(
                f"{start} --family {family}, as it has no model of counts: give them with --transform "
                "rank-normal, and no --family"
            )
        if self and soft_calls:
            raise MobsError(f"{start} --soft-calls, as it needs each sample in one genotype: leave that out")

    def resolved(self, given: Sequence[str], kept: Sequence[str], path: str | None) -> "LocusSettings":
        """With the name of the covariate's column. `kept` are those of `given` that are not redundant."""
        if self.interaction is None:
            return self
        return replace(self, interaction=_interaction_column(self.interaction, given, kept, path))


def _interaction_column(name: str, names: Sequence[str], kept: Sequence[str], path: str | None) -> str:
    """A text column has an indicator, NAME=LEVEL, for each level but its first."""
    if not names:
        raise MobsError(f"--interaction {name}: it names a covariate: give their file with --covariates")
    start = f"{path or '--expression-pcs'}: --interaction {name}"
    found = [name] if name in names else [column for column in names if column.startswith(f"{name}=")]
    if not found:
        columns = list(dict.fromkeys(column.partition("=")[0] for column in names))
        near = [column for column in columns if column.lower().endswith(name.lower())]
        near = near or difflib.get_close_matches(name, [*columns, *names], 1)
        cure = f"did you mean {near[0]}?" if name and near else f"give one of {some(columns, 5)}"
        raise MobsError(f"{start}: no such covariate is in use: {cure}")
    if len(found) > 1:
        raise MobsError(
            f"{start}: it has {len(found) + 1} levels: to set one against the rest, name it "
            f"({some(found, 10)})"
        )
    if found[0] not in kept:
        raise MobsError(
            f"{start}: it is constant, or collinear with the covariates before it: choose another"
        )
    return found[0]
