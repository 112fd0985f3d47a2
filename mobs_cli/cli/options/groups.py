"""A command's help comes in titled groups, and its flags reach the library as one mapping."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Sequence
from inspect import getfullargspec
from typing import Any

import click
from click.core import ParameterSource

log = logging.getLogger(__name__)

Decorator = Callable[[Any], Any]

EVERYDAY = "Everyday options"
COHORT = "Samples and covariates"
VARIANTS = "Genotypes and filters"
MODEL = "The model"
SAMPLER = "The sampler"
TABLES = "Reading tables"
RUNNING = "Running"
LAST = (COHORT, VARIANTS, MODEL, SAMPLER, TABLES, RUNNING)
"""These are the shared groups, in their order. A command's own groups come before them."""
LONG_HELP = 25
"""A command with more flags than this leaves the rare ones to --help-all."""
RARE = {
    *("components", "mu0", "q", "a", "b", "alpha", "tau_mu", "tau_sigma", "tau_omega", "exact", "kappa"),
    *(
        "chains",
        "draws",
        "burn_in",
        "thin",
        "encoding",
        "delimiter",
        "decimal",
        "layout",
        "covariates_layout",
    ),
    *("field", "dosage_tolerance", "oxford_samples", "reader", "chunk_size", "regions_file", "max_missing"),
    *("min_mac", "covariate", "categorical", "sample_map", "seed", "tmp_dir", "config", "quiet"),
    "list_inputs",
}


def together(*options: Decorator, title: str | None = None) -> Decorator:
    """Make several options one decorator. Those that have no group yet are listed under `title`."""

    def decorate(function: Any) -> Any:
        before = len(getattr(function, "__click_params__", ()))
        for option in reversed(options):
            function = option(function)
        for parameter in function.__click_params__[before:]:
            parameter.title = getattr(parameter, "title", None) or title
        return function

    return decorate


class GroupedCommand(click.Command):
    """Options with no title, and those that `everyday` names, make the first group.

    cloup would do this too, but importing it takes longer than all of click, on every run.
    """

    def __init__(
        self, *args: Any, everyday: Sequence[str] = (), rare: Sequence[str] = (), **kwargs: Any
    ) -> None:
        """`rare` names further options that only --help-all shows."""
        super().__init__(*args, **kwargs)
        self._everyday, self._rare = everyday, set[str]()
        if len(self.params) > LONG_HELP:
            self._rare = (RARE | set(rare)) - set(everyday)
        self.params.append(
            click.Option(
                ["--help-all"],
                is_flag=True,
                is_eager=True,
                expose_value=False,
                callback=_help_all,
                hidden=not self._rare,
                help="Show every option and exit.",
            )
        )

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Warn of a flag that is given twice but takes one value.

        Scripts may rely on the last one winning.
        """
        _, _, given = self.make_parser(ctx).parse_args(list(args))
        for option, count in Counter(given).items():
            if count > 1 and isinstance(option, click.Option) and not (option.multiple or option.is_flag):
                log.warning(f"{max(option.opts, key=len)} is given {count} times, and only the last is used")
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        """Add what the flags imply, so that `from_flags` finds every field of a job under its name."""
        if ctx.meta.get("list_inputs"):
            from mobs_cli.cli.options.inputs import list_inputs

            return click.echo("".join(f"{path}\n" for path in list_inputs(ctx)), nl=False)
        flags = ctx.params
        if "components" in flags:
            flags["choose_components"] = ctx.get_parameter_source("components") is ParameterSource.DEFAULT
        if "threads" in flags:
            from mobs_cli.runtime.workers import granted_threads

            flags["threads"] = flags["threads"] or granted_threads()
        if "config" in ctx.meta and self.callback and getfullargspec(self.callback).varkw:
            flags["config"] = ctx.meta["config"]  # it is an input like any other, so no output may replace it
        return super().invoke(ctx)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        groups: dict[str, list[tuple[str, str]]] = {EVERYDAY: []}
        hidden = set() if ctx.meta.get("help_all") else self._rare
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and parameter.name not in hidden:
                title = (
                    RUNNING
                    if {"--help", "--help-all"} & {*parameter.opts}
                    else getattr(parameter, "title", None)
                )
                title = EVERYDAY if parameter.name in self._everyday else title or EVERYDAY
                groups.setdefault(title, []).extend(
                    map(_terse, filter(None, [parameter.get_help_record(ctx)]))
                )
        for title in (*(title for title in groups if title not in LAST), *LAST):
            if groups.get(title):
                with formatter.section(title):
                    formatter.write_dl(groups[title], col_max=24)


def _terse(record: tuple[str, str]) -> tuple[str, str]:
    """Drop click's ranges from an option's help, as the error for a wrong value gives them."""
    flag, text = record
    text = re.sub(
        r"(  \[[-+\de.]*[<=]*x[<>=]+[-+\de.]+\]|; [-+\de.]*[<=]*x[<>=]+[-+\de.]+(?=[;\]]))", "", text
    )
    flag = re.sub(r"INTEGER( RANGE)?", "N", re.sub(r"FLOAT( RANGE)?", "X", flag))
    return flag, re.sub(r"\[default: \((.*)\)\]", r"[default: \1]", text)


def _help_all(context: click.Context, parameter: click.Parameter, asked: bool) -> None:
    if asked:
        context.meta["help_all"] = True
        click.echo(context.get_help())
        context.exit()
