"""Check `mobs cis`: calibration, the fitted tail, power, and its defaults. A missed bound is an error."""

from cis_validation import choices, null, power
from cis_validation.study import run_on_chromosome
from common import script_parser

from mobs_cli.runtime.workers import granted_threads

PARTS = {
    part.__name__: part
    for part in (
        null.calibration,
        null.tail,
        power.power,
        power.egenes,
        choices.kappa,
        choices.sampled,
        choices.schedule,
    )
}


def main() -> None:
    parser = script_parser(__doc__, "out/cis")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS), help="what to measure")
    parser.add_argument("--threads", type=int, default=granted_threads(), help="cores to use")
    arguments = parser.parse_args()
    run_on_chromosome("validate_cis", PARTS, arguments, arguments.out)


if __name__ == "__main__":
    main()
