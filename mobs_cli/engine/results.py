"""A finished study is its gene table, with the other tables and the summary as attributes."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import pandas as pd

from mobs_cli.errors import MobsError
from mobs_cli.io.results.columns import GENES, STUDY_TABLES, SUFFIXES
from mobs_cli.io.results.parquet import require_pyarrow
from mobs_cli.io.results.summary import read_shard, summary_path
from mobs_cli.io.results.table import ResultTable

Loader = Callable[[], pd.DataFrame]


class GeneTable(pd.DataFrame):
    """This is the gene table of `cis` or `trans`, indexed by gene.

    The attributes `significant`, `variants`, `sumstats`, `pairs`, `signals`, `sets`, `interactions` and `lbf`
    are the run's other tables, or None if it has none. `summary` is its summary; `prefix` names any files.
    """

    _metadata = ["summary", "prefix", "_tables"]  # noqa: RUF012 (pandas' way to declare attributes)
    job: Any = None
    """A study that was run from Python keeps its `StudyJob`, as no summary can name tables in memory."""

    @classmethod
    def of(
        cls,
        genes: pd.DataFrame,
        tables: Mapping[str, pd.DataFrame | Loader],
        summary: dict[str, Any],
        prefix: str | None = None,
    ) -> "GeneTable":
        """Join a run's results. A table that is given as a function is read when it is first used."""
        study = cls(genes.set_index("GENE"))
        study.summary, study.prefix = summary, prefix
        study._tables = dict.fromkeys(table.name for table in STUDY_TABLES) | dict(tables)
        return study

    @property
    def name(self) -> str:
        """Say what messages call the study."""
        return self.prefix or "the study"

    def __getattr__(self, name: str) -> Any:
        tables = vars(self).get("_tables", {})
        if name not in tables:
            return super().__getattr__(name)
        if callable(tables[name]):
            tables[name] = tables[name]()
        return tables[name]


def study_prefix(study: str | os.PathLike[str]) -> str:
    """Give the prefix of a study that is named by that prefix or by any of its files."""
    path = os.fspath(study)
    if os.path.exists(summary_path(path)):
        return path
    return next((path.removesuffix(end) for end in SUFFIXES if path.endswith(end)), path)


def _read(table: ResultTable, prefix: str) -> pd.DataFrame:
    path = prefix + table.suffix
    if table.kind == "parquet":
        require_pyarrow(path)
    try:
        return table.read(path)
    except (OSError, EOFError, ValueError) as error:
        reason = getattr(error, "strerror", None) or " ".join(str(error).split())
        raise MobsError(f"{path}: cannot read it ({reason}): keep all of a run's files together") from error


def load_study(study: str | os.PathLike[str]) -> GeneTable:
    """Read a whole or merged run of `mobs cis` or `mobs trans`, named by its prefix or any of its files."""
    prefix = study_prefix(study)
    if not os.path.exists(path := summary_path(prefix)):
        raise MobsError(f"{path}: no such file: give the -o PREFIX of a finished `mobs cis` or `mobs trans`")
    stored = read_shard(prefix, path)
    summary, (index, count) = stored.summary, stored.shard
    if summary["command_name"] not in GENES:
        raise MobsError(f"{path}: it is of `mobs {summary['command_name']}`: give a run of `cis` or `trans`")
    if count > 1:
        raise MobsError(f"{path}: it is only shard {index}/{count}: join the shards with `mobs merge` first")
    files = summary["files"]  # only the tables that it lists are this run's
    listed = (t.stored_as(files[t.name].get("kind", t.kind)) for t in STUDY_TABLES if t.name in files)
    tables = {table.name: partial(_read, table, prefix) for table in listed}
    return GeneTable.of(_read(GENES[summary["command_name"]], prefix), tables, summary, prefix)


def as_study(study: pd.DataFrame | str | os.PathLike[str]) -> GeneTable:
    """Return a study as it is, or load it."""
    if isinstance(study, GeneTable):
        return study
    if isinstance(study, pd.DataFrame):
        raise MobsError("this DataFrame is not a whole study: give what cis, trans or load_study returned")
    return load_study(study)
