"""Check `mobs trans`: its null p-values, its power, and a yeast cross. A missed bound is an error."""

import sys
from pathlib import Path

from common import script_parser
from trans_validation import effects, genes, pairs

from mobs_cli.errors import MobsError
from mobs_cli.runtime.workers import granted_threads

PARTS = {
    part.__name__: part for part in (pairs.pairs, genes.genes, genes.prefilter, effects.power, effects.yeast)
}


def main() -> None:
    parser = script_parser(__doc__, "out/trans")
    parser.add_argument("--yeast", type=Path, metavar="FOLDER", help="the cross that docs/trans.md describes")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS), help="what to check")
    parser.add_argument("--cohorts", nargs="+", default=[""], help="for pairs: those with one of these words")
    parser.add_argument("--threads", type=int, default=granted_threads(), help="cores to use")
    arguments, missed = parser.parse_args(), []

    def require(holds: bool, otherwise: str) -> None:
        missed.extend([] if holds else [f"validate_trans: missed: {otherwise}"])

    try:
        arguments.out.mkdir(parents=True, exist_ok=True)
        for name in arguments.parts:
            if name == "yeast" and not arguments.yeast:
                print("yeast: not checked, as --yeast names no folder")
                continue
            table = PARTS[name](arguments, require)
            table.to_csv(arguments.out / f"{name}.tsv", sep="\t", index=False, float_format="%.3g")
            print(f"{name}: {PARTS[name].__doc__}")
            print(table.to_string(index=False, float_format="%.3g", na_rep=""), end="\n\n", flush=True)
    except (MobsError, OSError) as error:
        sys.exit(f"validate_trans: error: {error}")
    sys.exit("\n".join(missed) or None)


if __name__ == "__main__":
    main()
