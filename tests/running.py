"""Running `mobs` as a user does: in its own process."""

import subprocess
import sys

MOBS = [sys.executable, "-m", "mobs_cli"]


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
