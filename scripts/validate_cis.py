"""Check `mobs cis`: calibration, the fitted tail, power, and its defaults. A missed bound is an error."""

import logging
import sys

from cis_validation import choices, null, power
from cis_validation.study import load_chromosome, real_files, simulated_files
from common import script_parser

from mobs_cli.errors import MobsError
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
    logging.disable(logging.WARNING)  # real genes have ties and skew, and each run would say so
    try:
        arguments.out.mkdir(parents=True, exist_ok=True)
        files = simulated_files(arguments.out / "simulated") if arguments.tiny else real_files(arguments.data)
        study = load_chromosome(files, arguments.tiny, max(arguments.threads, 1))
        for name in arguments.parts:
            table = PARTS[name](study, arguments.out)
            table.to_csv(arguments.out / f"{name}.tsv", sep="\t", index=False, float_format="%.3g")
            print(f"{name}: {PARTS[name].__doc__}")
            print(table.to_string(index=False, float_format="%.3g"), end="\n\n", flush=True)
    except (MobsError, OSError) as error:
        sys.exit(f"validate_cis: error: {error}")
    if study.missed:
        sys.exit("\n".join(f"validate_cis: missed: {bound}" for bound in study.missed))


if __name__ == "__main__":
    main()
