"""Options that several commands share, declared once, and the library objects that they make.

A command takes them as `**flags` and hands `flags` to the builders here. Nothing heavy is imported
until a command runs.
"""

import logging
import re
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import TYPE_CHECKING, Any, TypeVar

import click

from mobs_cli import limits
from mobs_cli.cli.config import apply_config
from mobs_cli.errors import MobsError
from mobs_cli.model import settings
from mobs_cli.model.settings import Filters, Hyperparameters, Schedule

if TYPE_CHECKING:
    from mobs_cli.baseline.fit import FitSettings
    from mobs_cli.data.cohort_files import CohortFiles
    from mobs_cli.data.genotypes import GenotypeInput

T = TypeVar("T")
Flags = Mapping[str, Any]
Decorator = Callable[[Any], Any]
LAYOUTS = ("bed4", "bed6", "gct", "genes-by-samples", "samples-by-genes", "two-column", "plink")
COVARIATE_LAYOUTS = ("covariates-by-samples", "samples-by-covariates", "plink")


def together(*options: Decorator) -> Decorator:
    def decorate(function: Any) -> Any:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


class _Shard(click.ParamType):
    name = "I/N"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple[int, int]:
        match = re.fullmatch(r"(\d{1,6})/(\d{1,6})", str(value))
        if not match or not 1 <= int(match[1]) <= int(match[2]):
            self.fail(f"{value!r} is not I/N with I from 1 to N, such as 3/20.", param, ctx)
        return int(match[1]), int(match[2])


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


class Share(click.FloatRange):
    """A range that, unlike click's, doesn't let nan through."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number = super().convert(value, param, ctx)
        if number != number:
            self.fail("nan is not a number.", param, ctx)
        return number


def _quiet(context: click.Context, parameter: click.Parameter, quiet: bool) -> None:
    if quiet:
        logging.getLogger("mobs_cli").setLevel(logging.WARNING)


option = click.option
common = together(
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
)
seed = option(
    "--seed", type=click.IntRange(0), default=settings.DEFAULT_SEED, help="Seed of the random numbers."
)
shard = option("--shard", type=_Shard(), help="Do only part I of N, counting from 1.")
threads = option(
    "--threads",
    type=click.IntRange(1, limits.MAX_THREADS),
    show_default="what the scheduler or CPU affinity grants",
    help="Cores to use in all, BLAS and decompression included.",
)
tmp_dir = option("--tmp-dir", metavar="FOLDER", show_default="TMPDIR", help="Where scratch goes.")
archive_output = option("--output", "-o", metavar="FILE.npz", required=True, help="Where to save it.")
no_header = option("--no-header", is_flag=True, help="Write the rows alone.")
exact = option("--exact", is_flag=True, help="Use all draws for all variants.")
kappa = option(
    "--kappa", type=Kappa(), show_default="estimated", help="Prior probabilities of the hypotheses."
)
max_p_null = option(
    "--max-p-null", type=Share(0, 1), default=1.0, help="Write only rows with P_NULL up to this."
)
transform = option(
    "--transform",
    type=click.Choice(settings.TRANSFORMS),
    default="none",
    help="log1p comes before the covariates are regressed out, rank-normal after.",
)
family = together(
    option(
        "--family",
        type=click.Choice(settings.FAMILY_NAMES),
        default="gaussian",
        help="The mixture's kernel. poisson is for raw read counts.",
    ),
    option("--size-factors", metavar="FILE", help="Sample and size factor, for --family poisson."),
)
samples = together(
    option("--samples", metavar="FILE", help="Use only these samples, one name a line."),
    option(
        "--sample-map", metavar="FILE", help="Two columns: name in the expression, name in the genotypes."
    ),
)
text_tables = together(
    option(
        "--encoding", metavar="NAME", show_default="detected", help="Text encoding of tables, such as cp1252."
    ),
    option(
        "--delimiter",
        type=click.Choice(["tab", "comma", "semicolon", "space"]),
        show_default="detected",
        help="Column separator of tables.",
    ),
    option(
        "--decimal",
        type=click.Choice(["point", "comma"]),
        show_default="detected",
        help="Decimal mark of tables.",
    ),
)
expression = together(
    option("--covariates", metavar="FILE", help="Covariates to regress out, in either orientation."),
    option(
        "--categorical",
        metavar="NAME",
        multiple=True,
        help="A covariate whose numbers are labels. Repeatable.",
    ),
    transform,
    family,
    samples,
    option(
        "--layout",
        type=click.Choice(LAYOUTS),
        show_default="detected",
        help="Layout of the expression table.",
    ),
    option(
        "--covariates-layout",
        type=click.Choice(COVARIATE_LAYOUTS),
        show_default="detected",
        help="Layout of the covariates.",
    ),
    text_tables,
)
hyperparameters = together(
    option("--components", "-k", default=Hyperparameters.components, help="Mixture components, k."),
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
)
calls = together(
    option(
        "--field",
        type=click.Choice(["GT", "DS"], case_sensitive=False),
        metavar="[GT|DS]",
        show_default="GT where present",
        help="FORMAT field to read. Dosages are rounded to calls.",
    ),
    option(
        "--dosage-tolerance",
        type=Share(0, 0.5),
        default=0.5,
        help="A dosage further than this from 0, 1 or 2 is missing.",
    ),
)
genotypes = together(
    option("--region", "-r", multiple=True, metavar="CHR[:FROM-TO]", help="Only variants here. Repeatable."),
    option(
        "--regions-file",
        "-R",
        metavar="FILE",
        help="Only variants in these regions (BED, or CHROM POS [END]).",
    ),
    calls,
    option(
        "--max-missing",
        type=Share(0, 1),
        default=Filters.max_missing,
        help="Skip variants with a larger share of missing calls.",
    ),
    option(
        "--min-maf", type=Share(0, 0.5), default=Filters.min_maf, help="Skip variants with a lower frequency."
    ),
    option(
        "--min-mac",
        type=click.IntRange(0),
        default=Filters.min_mac,
        help="Skip variants with fewer minor alleles.",
    ),
    option(
        "--chunk-size",
        type=click.IntRange(1, 1_000_000),
        show_default="by sample count",
        help="Variants per piece of work. It changes no result.",
    ),
)


def schedule(default: Schedule) -> Decorator:
    return together(
        option("--chains", default=default.chains, help="Chains, run side by side."),
        option("--draws", default=default.draws, help="Draws kept, from all chains together."),
        option("--burn-in", default=default.burn_in, help="Sweeps discarded at the start of each chain."),
        option("--thin", default=default.thin, help="Sweeps between kept draws."),
    )


def build(kind: type[T], flags: Flags, **given: Any) -> T:
    """The dataclass `kind`, from the flags that share its fields' names."""
    names = (field.name for field in fields(kind))  # type: ignore[arg-type]
    return kind(**{name: flags[name] for name in names if name in flags} | given)


def config_file() -> str | None:
    """It is an input like any other, so no output may replace it."""
    return click.get_current_context().meta.get("config")


def thread_count(flags: Flags) -> int:
    from mobs_cli.runtime.workers import granted_threads

    return flags["threads"] or granted_threads()


def fit_settings(flags: Flags) -> "FitSettings":
    from mobs_cli.baseline.fit import FitSettings

    return FitSettings(build(Hyperparameters, flags), build(Schedule, flags), flags["seed"])


def cohort_files(flags: Flags) -> "CohortFiles":
    from mobs_cli.data.cohort_files import CohortFiles
    from mobs_cli.formats.tables.reader import TableOptions

    return build(CohortFiles, flags, table_options=build(TableOptions, flags))


def genotype_input(paths: tuple[str, ...], flags: Flags) -> "GenotypeInput":
    from mobs_cli.data.genotypes import GenotypeInput
    from mobs_cli.formats.tables.reader import TableOptions

    return build(GenotypeInput, flags, paths=paths, table_options=build(TableOptions, flags))
