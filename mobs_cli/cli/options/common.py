"""Any command may have these options: output, seed, shards, threads and configuration."""

import logging
import re
from typing import Any

import click
from click import option

from mobs_cli import limits
from mobs_cli.cli.options.config import apply_config
from mobs_cli.cli.options.groups import RUNNING, together
from mobs_cli.stats import settings


class _Shard(click.ParamType):
    name = "I/N"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple[int, int]:
        match = re.fullmatch(r"(\d{1,6})/(\d{1,6})", str(value))
        if not match or not 1 <= int(match[1]) <= int(match[2]):
            self.fail(f"{value!r} is not I/N with I from 1 to N, such as 3/20.", param, ctx)
        return int(match[1]), int(match[2])


class Share(click.FloatRange):
    """It is a range that, unlike click's, doesn't let nan through."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number = super().convert(value, param, ctx)
        if number != number:
            self.fail("nan is not a number.", param, ctx)
        return number


def _quiet(context: click.Context, parameter: click.Parameter, quiet: bool) -> None:
    if quiet:
        logging.getLogger("mobs_cli").setLevel(logging.WARNING)


def _list_inputs(context: click.Context, parameter: click.Parameter, asked: bool) -> None:
    context.meta["list_inputs"] = asked


general = together(
    option(
        "--config",
        metavar="FILE.toml",
        is_eager=True,
        expose_value=False,
        callback=apply_config,
        help="Defaults for any of these flags.",
    ),
    option(
        "--quiet", is_flag=True, expose_value=False, callback=_quiet, help="Log only warnings and errors."
    ),
    option(
        "--list-inputs",
        is_flag=True,
        expose_value=False,
        callback=_list_inputs,
        help="Print the files that the command would read, and stop.",
    ),
    title=RUNNING,
)
seed = together(
    option(
        "--seed", type=click.IntRange(0), default=settings.DEFAULT_SEED, help="Seed of the random numbers."
    ),
    title=RUNNING,
)
shard = together(
    option("--shard", type=_Shard(), help="Do only part I of N, counting from 1."), title=RUNNING
)
threads = together(
    option(
        "--threads",
        type=click.IntRange(1, limits.MAX_THREADS),
        show_default="what the scheduler or CPU affinity grants",
        help="Cores to use in all, BLAS and decompression included.",
    ),
    title=RUNNING,
)
tmp_dir = together(
    option("--tmp-dir", metavar="FOLDER", show_default="TMPDIR", help="Where scratch goes."), title=RUNNING
)
archive_output = option("--output", "-o", metavar="FILE.npz", required=True, help="Where to save it.")
no_header = option("--no-header", is_flag=True, help="Write the rows alone.")
max_p_null = option(
    "--max-p-null", type=Share(0, 1), default=1.0, help="Write only rows with P_NULL up to this."
)
