"""Check `mobs cis --independent` and `--interaction` on real genotypes. A missed bound is an error."""

import sys
from pathlib import Path

from common import script_parser
from locus_validation import designs, effects, interactions, real
from locus_validation.bench import Bench

from mobs_cli.errors import MobsError
from mobs_cli.runtime.workers import granted_threads

PARTS = {
    part.__name__: part
    for part in (
        effects.sets,
        effects.phantoms,
        interactions.interaction,
        designs.designs,
        real.study,
        real.speed,
    )
}


def main() -> None:
    parser = script_parser(__doc__, "out/locus")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS), help="what to check")
    parser.add_argument("--threads", type=int, default=granted_threads(), help="cores to use")
    parser.add_argument("--genes", type=int, default=100, help="simulated genes for each row of a table")
    parser.add_argument("--mice", type=Path, default="/usr/share/doc/gemma/example", help="GEMMA's examples")
    parser.add_argument(
        "--tensorqtl",
        type=Path,
        metavar="PYTHON",
        help="a Python that has tensorQTL, to run it. Without this, any results of it in --out are used",
    )
    arguments = parser.parse_args()
    try:
        bench = Bench(arguments)
        for name in arguments.parts:
            table = PARTS[name](bench)
            table.to_csv(arguments.out / f"{name}.tsv", sep="\t", index=False, float_format="%.3g")
            print(f"{name}: {PARTS[name].__doc__}")
            print(table.to_string(index=False, float_format="%.3g"), end="\n\n", flush=True)
    except (MobsError, OSError) as error:
        sys.exit(f"validate_locus: error: {error}")
    if bench.missed:
        sys.exit("\n".join(f"validate_locus: missed: {bound}" for bound in bench.missed))


if __name__ == "__main__":
    main()
