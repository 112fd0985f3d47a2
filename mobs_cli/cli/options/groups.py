"""`--help` in titled groups, with the everyday flags first."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import click

Flags = Mapping[str, Any]
Decorator = Callable[[Any], Any]

EVERYDAY = "Everyday options"
COHORT = "Samples and covariates"
VARIANTS = "Genotypes and filters"
MODEL = "The model"
SAMPLER = "The sampler"
TABLES = "Reading tables"
RUNNING = "Running"
LAST = (COHORT, VARIANTS, MODEL, SAMPLER, TABLES, RUNNING)
"""The shared groups, in their order. A command's own groups come before them."""


def together(*options: Decorator, title: str | None = None) -> Decorator:
    """Several options as one decorator. Those that have no group yet are listed under `title`."""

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

    def __init__(self, *args: Any, everyday: Sequence[str] = (), **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._everyday = everyday

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        groups: dict[str, list[tuple[str, str]]] = {EVERYDAY: []}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                title = RUNNING if "--help" in parameter.opts else getattr(parameter, "title", None)
                title = EVERYDAY if parameter.name in self._everyday else title or EVERYDAY
                groups.setdefault(title, []).append(record)
        for title in (*(title for title in groups if title not in LAST), *LAST):
            if groups.get(title):
                with formatter.section(title):
                    formatter.write_dl(groups[title])
