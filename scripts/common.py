"""The scripts share the names of the real data's files, their first options, and a way to run checks."""

import argparse
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from mobs_cli.errors import MobsError

EXPRESSION = "genes.50percent.chr22.bed.gz"
GENOTYPES = "genotypes.chr22.vcf.gz"
COVARIATES = "genes.covariates.pc50.txt.gz"
KNOWN_EGENE = "ENSG00000183172.8"


def script_parser(description: str | None, out: str, tiny: bool = True) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--data", type=Path, default="data/geuvadis", help="made by `make geuvadis`")
    parser.add_argument("--out", type=Path, default=out, help="where the results go")
    if tiny:
        parser.add_argument("--tiny", action="store_true", help="a short run on simulated data")
    return parser


def run_parts(script: str, parts: Mapping[str, Callable[..., Any]], arguments: argparse.Namespace) -> None:
    """Run the chosen `parts`, save and print their tables, and exit with the bounds that they missed.

    A part takes the arguments and a function `require(holds, otherwise)`. It returns a DataFrame, or None if
    it lacks its data.
    """
    missed: list[str] = []

    def require(holds: bool, otherwise: str) -> None:
        missed.extend([] if holds else [f"{script}: missed: {otherwise}"])

    try:
        arguments.out.mkdir(parents=True, exist_ok=True)
        for name in arguments.parts:
            if (table := parts[name](arguments, require)) is None:
                print(f"{name}: not checked, as no folder of its data was given")
                continue
            table.to_csv(arguments.out / f"{name}.tsv", sep="\t", index=False, float_format="%.3g")
            print(f"{name}: {parts[name].__doc__}")
            print(table.to_string(index=False, float_format="%.3g", na_rep=""), end="\n\n", flush=True)
    except (MobsError, OSError) as error:
        sys.exit(f"{script}: error: {error}")
    sys.exit("\n".join(missed) or None)
