"""Running `mobs` as a user does: in its own process."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
MOBS = [sys.executable, "-m", "mobs_cli"]
SBATCH = """#!/usr/bin/env bash
tasks=0
while [[ $1 == --* ]]; do [[ $1 == --array=* ]] && tasks=${1#*=}; shift; done
echo "$3 $tasks" >> submitted
for task in ${tasks//,/ }; do SLURM_ARRAY_TASK_ID=$task bash "$@" >&2 || exit; done
echo 7
"""


def mobs(*args, stdin=None, check=True, cwd=None, **options):
    """`stdin` is bytes or text. With `check`, a failure shows what was logged."""
    data = stdin.encode() if isinstance(stdin, str) else stdin or b""
    done = subprocess.run([*MOBS, *map(str, args)], input=data, capture_output=True, cwd=cwd, **options)
    done.stdout, done.stderr = done.stdout.decode(errors="replace"), done.stderr.decode(errors="replace")
    assert not check or done.returncode == 0, done.stderr
    return done


def refusal(*args, **options):
    """The one error line of a run that must fail on bad input."""
    done = mobs(*args, check=False, **options)
    errors = [line for line in done.stderr.splitlines() if line.startswith("mobs: error: ")]
    assert done.returncode == 1 and len(errors) == 1 and "Traceback" not in done.stderr, done.stderr
    return errors[0]


def path_with_sbatch(folder):
    """A PATH with this environment's programs, and an sbatch that runs each job at once and lists it."""
    (folder / "sbatch").write_text(SBATCH)
    (folder / "sbatch").chmod(0o755)
    return os.pathsep.join([str(folder), str(Path(sys.executable).parent), os.environ["PATH"]])
