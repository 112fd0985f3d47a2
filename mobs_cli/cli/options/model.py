"""These are the options of the mixture model, its sampler and its Bayes factors."""

from typing import Any

import click
from click import option

from mobs_cli.cli.options.groups import MODEL, SAMPLER, Decorator, together
from mobs_cli.errors import MobsError
from mobs_cli.stats import settings
from mobs_cli.stats.settings import Hyperparameters, Schedule


class Kappa(click.ParamType):
    name = "K0,K11,K12,K13"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple[float, ...]:
        try:
            return settings.checked_kappa([float(text) for text in value.split(",")])
        except ValueError:
            self.fail(f"{value!r} is not four numbers, such as 0.97,0.01,0.01,0.01.", param, ctx)
        except MobsError as error:
            self.fail(str(error), param, ctx)


family = together(
    option(
        "--family",
        type=click.Choice(settings.FAMILY_NAMES),
        default="gaussian",
        help="The mixture's kernel. negative-binomial and poisson are for raw read counts. mixed, in "
        "fit-baseline, is for columns that are continuous, counts, binary or labels.",
    ),
    option("--size-factors", metavar="FILE", help="Sample and size factor (the offset), for counts."),
    title=MODEL,
)
exact = together(option("--exact", is_flag=True, help="Use all draws for all variants."), title=MODEL)
kappa = together(
    option("--kappa", type=Kappa(), show_default="estimated", help="Prior probabilities of the hypotheses."),
    title=MODEL,
)
hyperparameters = together(
    option(
        "--components",
        "-k",
        default=Hyperparameters.components,
        help="Mixture components, k. Unless it is given, negative binomial counts and labels take 1 or 3.",
    ),
    option("--mu0", default=Hyperparameters.mu0, help="Prior mean of a component's mean."),
    option("--q", default=Hyperparameters.q, help="Prior variance of a component's mean, over its variance."),
    option("--a", default=Hyperparameters.a, help="Inverse-gamma shape of a component's variance."),
    option("--b", default=Hyperparameters.b, help="Inverse-gamma scale of a component's variance."),
    option("--alpha", type=float, show_default="k", help="Dirichlet concentration of the weights."),
    option(
        "--tau-mu", default=Hyperparameters.tau_mu, help="How close a genotype's means stay to the baseline."
    ),
    option("--tau-sigma", default=Hyperparameters.tau_sigma, help="The same for its variances."),
    option("--tau-omega", type=float, show_default="k^1.5 + 8(k-1)", help="The same for its weights."),
    title=MODEL,
)


def schedule(default: Schedule) -> Decorator:
    return together(
        option("--chains", default=default.chains, help="Chains, run side by side."),
        option("--draws", default=default.draws, help="Draws kept, from all chains together."),
        option("--burn-in", default=default.burn_in, help="Sweeps discarded at the start of each chain."),
        option("--thin", default=default.thin, help="Sweeps between kept draws."),
        title=SAMPLER,
    )
