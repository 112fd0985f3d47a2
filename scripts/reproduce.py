"""Rerun the experiments of Chen and Dunson's paper, on one core.

It exits with status 1 if the results do not bear out a verdict of docs/paper.md.
"""

import argparse
import logging
import sys
import time

from common import script_parser
from paper import accuracy, geuvadis, prior, theorem, timing
from paper.run import Run
from threadpoolctl import threadpool_limits

from mobs_cli import MobsError

# The part that needs a download is first, so that a missing file is noticed at once.
PARTS = {
    "geuvadis": geuvadis.reproduce,
    "accuracy": accuracy.reproduce,
    "kappa": accuracy.compare_kappas,
    "timing": timing.reproduce,
    "theorem": theorem.reproduce,
    "prior": prior.reproduce,
}

log = logging.getLogger("reproduce")


def _arguments() -> argparse.Namespace:
    parser = script_parser(__doc__, "out/reproduce")
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS), help="what to run")
    parser.add_argument("--seed", type=int, default=1, help="seed of the random numbers")
    arguments = parser.parse_args()
    if arguments.seed < 0:
        parser.error("--seed must not be negative")
    return arguments


def main() -> None:
    arguments = _arguments()
    logging.basicConfig(level=logging.INFO, format="reproduce: %(message)s")
    run = Run(arguments.data, arguments.out, arguments.tiny, arguments.seed)
    try:
        run.out.mkdir(parents=True, exist_ok=True)
        with threadpool_limits(1):
            for name in arguments.parts:
                start = time.process_time()
                PARTS[name](run)
                log.info(f"{name} took {time.process_time() - start:.0f} CPU seconds")
    except (MobsError, OSError) as error:
        sys.exit(f"reproduce: error: {error}")
    log.info(f"tables and figures are in {run.out}")
    if run.failed:
        sys.exit(f"reproduce: error: these do not hold: {'; '.join(run.failed)}")


if __name__ == "__main__":
    main()
