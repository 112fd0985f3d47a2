"""Check `mobs trans`: its null p-values, its power, and a yeast cross. A missed bound is an error."""

from pathlib import Path

from common import run_parts, script_parser
from trans_validation import effects, genes, pairs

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
    run_parts("validate_trans", PARTS, parser.parse_args())


if __name__ == "__main__":
    main()
