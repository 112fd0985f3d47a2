"""The ordered map over forked workers reads ahead only a little, and fails loudly if a worker dies."""

import contextlib
import math
import multiprocessing
import os
import queue
import signal
import threading
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from mobs_cli.errors import MobsError
from mobs_cli.runtime.output import STOP_SIGNALS

T = TypeVar("T")
R = TypeVar("R")

# Slurm, then Grid Engine, Torque, PBS Pro and LSF. Slurm sets the first only with --cpus-per-task.
SCHEDULER_VARIABLES = (
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",
    "NSLOTS",
    "PBS_NUM_PPN",
    "NCPUS",
    "LSB_DJOB_NUMPROC",
)
WATCH_SECONDS = 0.5


def granted_threads() -> int:
    """Give the least of what the CPU affinity, the scheduler and the control groups' CPU quotas allow."""
    grants = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    grants += [int(text) for name in SCHEDULER_VARIABLES if (text := os.environ.get(name, "")).isdecimal()]
    return max(1, min([*grants, *cpu_quotas()]))


def _end_with(parent: int) -> None:
    """Exit once this worker is an orphan. A killed parent stops no worker, and one item may take hours."""
    while os.getppid() == parent:
        time.sleep(WATCH_SECONDS)
    os._exit(1)


def _serve(
    function: Callable[[Any], Any], pipe: Connection, inherited: list[Connection], parent: int
) -> None:
    """Answer the parent's items until the parent's end of the pipe closes, or the parent dies."""
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    for other in inherited:
        other.close()
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN if number == signal.SIGINT else signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    with contextlib.suppress(EOFError, OSError):
        while True:
            item = pipe.recv()
            try:
                answer: tuple[Any, Exception | None] = (function(item), None)
            except Exception as error:
                error.add_note(f"In a worker:\n{traceback.format_exc()}")
                answer = (None, error)
            pipe.send(answer)
            del answer, item


class _Pool:
    """Each worker has a thread here that hands it jobs, and one more thread reads the input ahead."""

    def __init__(self, workers: int) -> None:
        self.results: queue.SimpleQueue[Future[Any] | None] = queue.SimpleQueue()
        self.room = threading.Semaphore(2 * workers + 1)
        self._jobs: queue.SimpleQueue[tuple[Any, Future[Any]] | None] = queue.SimpleQueue()
        self._count = workers
        self._workers: list[tuple[Any, Connection]] = []
        self._stopped = False

    def start(self, function: Callable[[Any], Any], items: Iterable[Any]) -> None:
        context = multiprocessing.get_context("fork")
        # Threads and children inherit the mask, so that signals wake the main thread alone.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
        try:
            for _ in range(self._count):
                ours, theirs = context.Pipe()
                inherited = [ours, *(pipe for _, pipe in self._workers)]
                arguments = (function, theirs, inherited, os.getpid())
                process = context.Process(target=_serve, args=arguments, daemon=True)
                process.start()
                theirs.close()
                self._workers.append((process, ours))
            for worker in self._workers:
                threading.Thread(target=self._drive, args=worker, daemon=True).start()
            threading.Thread(target=self._feed, args=(items,), daemon=True).start()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def _feed(self, items: Iterable[Any]) -> None:
        try:
            for item in items:
                self.room.acquire()
                if self._stopped:
                    return
                future: Future[Any] = Future()
                self.results.put(future)
                self._jobs.put((item, future))
        except Exception as error:  # raised in the main thread, after the results before it
            future = Future()
            future.set_exception(error)
            self.results.put(future)
        self.results.put(None)

    def _drive(self, process: Any, pipe: Connection) -> None:
        while job := self._jobs.get():
            item, future = job
            try:
                pipe.send(item)
                result, error = pipe.recv()
            except (EOFError, OSError):
                process.join(5)
                result, error = None, _death(process.exitcode)
            except Exception as bug:
                result, error = None, bug
            if error is None:
                future.set_result(result)
            else:
                future.set_exception(error)
            del job, item, future, result

    def stop(self) -> None:
        self._stopped = True
        self.room.release()
        for process, _ in self._workers:
            process.kill()
            self._jobs.put(None)
        for process, _ in self._workers:
            process.join()


def _death(code: int | None) -> MobsError:
    how = f"signal {-code}" if code and code < 0 else f"exit status {code}"
    return MobsError(
        f"a worker process died ({how}), perhaps out of memory: ask for more, or lower --threads"
    )


@contextlib.contextmanager
def ordered_map(function: Callable[[T], R], items: Iterable[T], threads: int) -> Iterator[Iterator[R]]:
    """Run `map(function, items)` on `threads` cores in all, BLAS included.

    Workers are forked on entry, so `function` may be a closure over large arrays. Items and results
    are pickled. With one thread everything runs in this process.
    """
    with threadpool_limits(1):
        if threads == 1:
            yield map(function, items)
            return
        pool = _Pool(threads)

        def results() -> Iterator[R]:
            while future := pool.results.get():
                yield future.result()
                pool.room.release()

        try:
            pool.start(function, items)
            yield results()
        finally:
            pool.stop()


MEMBERSHIP, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _cgroup_folders() -> Iterator[Path]:
    """List the folders of this process's control groups and of those above, as a quota binds all below it.

    In a container the listed path is the host's, and only the top folder, which is the container's, exists.
    """
    lines = ["0::/", "1:cpu:/"]
    with contextlib.suppress(OSError):
        lines += MEMBERSHIP.read_text(errors="replace").splitlines()
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or "cpu" in controllers.split(","):  # version 2 has one tree, and names none
            group = Path(path.lstrip("/"))
            for tree in {controllers, "cpu" if controllers else "unified"}:
                yield from (CGROUPS / tree / part for part in (group, *group.parents))


def cpu_quotas() -> Iterator[int]:
    """List the CPU quotas by which containers and schedulers limit a job, in cores, rounded up."""
    for folder in _cgroup_folders():
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):  # versions 2 and 1
            with contextlib.suppress(OSError, ValueError):  # no such group, or "max"
                quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
                if quota > 0 and period > 0:  # version 1 writes -1 for no limit
                    yield math.ceil(quota / period)
