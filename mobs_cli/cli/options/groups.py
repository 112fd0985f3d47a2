"""`--help` in titled groups, with the everyday flags first."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import click
import cloup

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


class GroupedCommand(cloup.Command):
    """Options with no title, and those that `everyday` names, make the first group."""

    def __init__(self, *args: Any, params: list[Any], everyday: Sequence[str] = (), **kwargs: Any) -> None:
        def title(parameter: click.Parameter) -> str:
            return EVERYDAY if parameter.name in everyday else getattr(parameter, "title", None) or EVERYDAY

        order = [EVERYDAY, *(name for name in map(title, params) if name not in LAST), *LAST]
        groups = {name: cloup.OptionGroup(name) for name in order}
        for parameter in params:
            parameter.group = groups[title(parameter)]
        params = sorted(params, key=lambda parameter: order.index(title(parameter)))
        super().__init__(*args, params=params, **kwargs)
