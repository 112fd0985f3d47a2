"""A `mobs` for tests of shell scripts that start it dozens of times.

Loading NumPy and SciPy is most of a small run. So a server loads them once and forks for each command, which
gets the caller's words, folder and standard streams. It also gets flags that make it QUICK.
"""

import contextlib
import os
import pkgutil
import socket
import socketserver
import subprocess
import sys
from importlib import import_module

CLIENT = """#!{python} -S
import os, socket, sys
with socket.socket(socket.AF_UNIX) as server:
    words = "\\0".join([os.getcwd(), *sys.argv[1:]]).encode()
    os.chdir(os.path.dirname(os.path.abspath(sys.argv[0])))  # as a socket's path must be short
    server.connect("mobs.socket")
    socket.send_fds(server, [words], [0, 1, 2])
    sys.exit((server.recv(1) or [70])[0])
"""
SCHEDULE = "--chains 4 --draws 32 --burn-in 100 --thin 5"
STUDY = f"{SCHEDULE} --permutations 100 --threads 1"
QUICK = {
    "fit-baseline": SCHEDULE,
    "cis": STUDY,
    "trans": STUDY,
    "screen": "--threads 1",
    "fit-prior": "--threads 1",
}


@contextlib.contextmanager
def warm_mobs(folder):
    """Puts the program in `folder`."""
    (folder / "mobs").write_text(CLIENT.format(python=sys.executable))
    (folder / "mobs").chmod(0o755)
    with subprocess.Popen([sys.executable, __file__], cwd=folder, stdout=subprocess.PIPE) as server:
        try:
            assert server.stdout.readline() == b"ready\n"
            yield
        finally:
            server.kill()


class Command(socketserver.BaseRequestHandler):
    def handle(self):
        data, streams, _, _ = socket.recv_fds(self.request, 1 << 16, 3)
        folder, *words = data.decode().split("\0")
        for number, stream in enumerate(streams):
            os.dup2(stream, number)
        os.chdir(folder)
        sys.argv = ["mobs", *words, *QUICK.get(words[0], "").split()]
        try:
            import_module("mobs_cli.cli.main").main()
        except SystemExit as done:
            self.request.send(bytes([done.code]))


if __name__ == "__main__":
    for room in ("cli", "analyses", "simulate"):
        for module in pkgutil.walk_packages(import_module(f"mobs_cli.{room}").__path__, f"mobs_cli.{room}."):
            import_module(module.name)

    class Server(socketserver.ForkingMixIn, socketserver.UnixStreamServer):
        pass

    with Server("mobs.socket", Command) as server:
        print("ready", flush=True)
        server.serve_forever()
