"""The runner takes any `Analysis` from its inputs, or from its stored shards, to its files and summary."""

import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from mobs_cli.engine.output import RunOutput
from mobs_cli.errors import MobsError
from mobs_cli.io.results.columns import CIS_GENES, SUFFIXES
from mobs_cli.io.results.summary import Shard, heading, in_order, summary_path
from mobs_cli.io.results.table import ResultTable
from mobs_cli.runtime.checkpoint import Checkpoint, checkpoint_path
from mobs_cli.runtime.output import refuse_overwriting

log = logging.getLogger(__name__)

ShardNumber = tuple[int, int] | None
"""It is (I, N) for --shard I/N."""


def is_whole(shard: ShardNumber) -> bool:
    return not shard or shard[1] == 1


@dataclass(frozen=True, kw_only=True)
class Job:
    """It says how a command is run. None of these changes a result."""

    output: str = "-"
    shard: ShardNumber = None
    threads: int = 1
    tmp_dir: str | None = None
    resume: bool = False
    config: str | None = None

    def files(self) -> list[str | None]:
        """List the inputs, which no output may replace."""
        return [self.config]


class Analysis(ABC):
    """A subclass says how a command gets its results, joins those of shards, and writes them.

    An instance holds the results of a whole run, of one shard, or of the shards that were combined so far.
    """

    name: ClassVar[str]
    run: dict[str, Any]
    """It holds the settings and digests that all shards of one run share."""

    @classmethod
    @abstractmethod
    def output(cls, name: str, inputs: Sequence[str | None]) -> RunOutput:
        """Say where the results of `-o name` go."""

    @classmethod
    @abstractmethod
    def process(cls, job: Any, output: RunOutput, kept: Checkpoint, stack: ExitStack) -> Self:
        """Reserve the output's tables, and analyse the job's inputs. `stack` closes after `finish`."""

    @classmethod
    @abstractmethod
    def find_shards(cls, paths: Sequence[str]) -> list[Shard]:
        """Read the summaries of the parts that a user named."""

    @classmethod
    @abstractmethod
    def load(cls, shard: Shard) -> Self:
        """Check a stored shard's files, and take up its results."""

    @abstractmethod
    def combine(self, later: Self) -> None:
        """Add the next shard's results."""

    @abstractmethod
    def merged_tables(self, name: str) -> list[ResultTable]:
        """List the tables of the combined shards, for `-o name`."""

    @abstractmethod
    def finish(self, output: RunOutput, shard: ShardNumber) -> dict[str, Any]:
        """Write the tables, log the findings, and give the summary's entries."""


def run(analysis: type[Analysis], job: Job, output: RunOutput | None = None) -> None:
    """Analyse a job's inputs. The results go to its files, unless another `output` is given."""
    start, output = time.monotonic(), output or analysis.output(job.output, job.files())
    progress = [checkpoint_path(output.prefix)] if job.resume else []
    refuse_overwriting(progress, job.files())
    # In this order, so that the checkpoint is deleted only once the outputs are in place.
    with Checkpoint(next(iter(progress), None), job.tmp_dir) as kept, output, ExitStack() as stack:
        results = analysis.process(job, output, kept, stack)
        entries = results.finish(output, job.shard)
        output.write_summary(heading(analysis.name, results.run, job.shard) | entries)
    log.info(f"finished in {time.monotonic() - start:.1f} s")


def merge(analysis: type[Analysis], paths: Sequence[str], name: str, header: bool = True) -> None:
    """Join all the shards of a run as `-o name`. Nothing is written until every part has been checked."""
    shards, parts = in_order(analysis.find_shards(paths)), []
    for shard in shards:
        try:
            parts.append(analysis.load(shard))
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise MobsError(
                f"{summary_path(shard.path.removesuffix(CIS_GENES.suffix))}: not the summary of a shard of "
                f"`mobs {analysis.name}` (no valid {error}): give the parts that --shard wrote"
            ) from error
    results, *others = parts
    for part in others:
        results.combine(part)
    starts = [shard.path.removesuffix(CIS_GENES.suffix) for shard in shards]
    with analysis.output(name, [start + end for start in starts for end in ("", *SUFFIXES)]) as output:
        output.header = header
        output.reserve(results.merged_tables(name))
        entries = results.finish(output, None)
        output.write_summary(heading(analysis.name, results.run, None) | entries)
    log.info(f"joined {len(shards)} parts")
