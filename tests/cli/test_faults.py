"""A run that fails leaves no new file and spoils no old one."""

import os
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from running import MOBS, mobs, refusal
from small_study import vcf_text

KAPPA = ("--kappa", "0.97,0.01,0.01,0.01")


@pytest.fixture
def older(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "r.tsv").write_text("older")
    return tmp_path


def untouched(folder):
    return os.listdir(folder) == ["r.tsv"] and (folder / "r.tsv").read_text() == "older"


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


def children(process):
    return [int(pid) for pid in Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()]


def is_gone(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().split()[2] == "Z"
    except OSError:
        return True


@pytest.fixture
def running(small_study, older):
    """A screen with two workers that is waiting for the rest of its input."""
    command = [*MOBS, "screen", small_study.baseline, "-", "-o", "r.tsv", "--threads", "2", "--tmp-dir", "."]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        process.stdin.write(vcf_text(small_study.calls[:50], small_study.samples))
        process.stdin.flush()
        wait_for(lambda: len(children(process)) == 2)
        yield process
        process.kill()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_cleans_up(running, older, number):
    workers = children(running)
    running.send_signal(number)
    assert running.wait(120) == 128 + number and "Traceback" not in running.stderr.read()
    assert untouched(older) and all(map(is_gone, workers))


def test_sigkill_leaves_nothing_under_the_final_names_and_no_worker(running, older):
    workers = children(running)
    running.kill()
    running.wait()
    wait_for(lambda: all(map(is_gone, workers)))
    assert [name for name in os.listdir() if not name.endswith(".partial")] == ["r.tsv"]
    assert (older / "r.tsv").read_text() == "older"


def test_dead_workers_are_an_error(running, older, small_study):
    for worker in children(running):
        os.kill(worker, signal.SIGKILL)
    _, log = running.communicate(vcf_text(small_study.calls[:5], small_study.samples).split("0119\n")[1], 120)
    assert running.returncode == 1 and "worker process died (signal 9)" in log and untouched(older)


@pytest.mark.parametrize(
    ("flags", "place"), [(KAPPA, "r.tsv: cannot write"), (("--tmp-dir", "."), "scratch")]
)
@pytest.mark.parametrize("threads", [1, 2])
def test_a_full_disk(small_study, older, flags, place, threads):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))

    inputs = (small_study.baseline, small_study.vcf)
    assert place in refusal("screen", *inputs, "-o", "r.tsv", "--threads", threads, *flags, preexec_fn=limit)
    assert untouched(older)


def test_a_full_device(small_study):
    assert "No space left" in refusal("screen", small_study.baseline, small_study.vcf, "-o", "/dev/full")


@pytest.mark.parametrize("flags", [(), (*KAPPA, "--chunk-size", 100, "--threads", 2)])
@pytest.mark.parametrize("cut", [28, 3000])
def test_truncated_input(small_study, older, flags, cut):
    data = small_study.vcf.read_bytes()[:-cut]
    assert "standard input" in refusal("screen", small_study.baseline, "-", "-o", "r.tsv", *flags, stdin=data)
    assert untouched(older)


def test_an_output_that_is_an_input_is_refused(small_study, tmp_path):
    vcf, baseline, expression = small_study.vcf, small_study.baseline, small_study.expression
    before = [path.read_bytes() for path in (vcf, baseline, expression)]
    (tmp_path / "link").symlink_to(vcf)
    assert "also an input" in refusal("screen", baseline, vcf, "-o", tmp_path / "link")
    assert "also an input" in refusal("fit-prior", baseline, vcf, "-o", baseline)
    assert "also an input" in refusal("fit-baseline", expression, "--gene", "mean", "-o", expression)
    assert [path.read_bytes() for path in (vcf, baseline, expression)] == before


def test_unwritable_places_fail_before_any_work(small_study, older):
    inputs = (small_study.baseline, small_study.vcf)
    assert "create its folder" in refusal("screen", *inputs, "-o", "absent/r.tsv")
    assert "bcftools view -Ob" in refusal("screen", *inputs, "-o", "r.bcf")
    assert "--tmp-dir" in refusal("screen", *inputs, "--tmp-dir", "absent", "-o", "r.tsv")
    assert untouched(older)


@pytest.mark.parametrize(
    "flags", [("--kappa", "1,2"), ("--shard", "0/3"), ("--max-missing", "nan"), ("--threads", 0)]
)
def test_bad_usage_exits_2(flags):
    done = mobs("screen", "b.npz", "g.vcf", *flags, check=False)
    assert done.returncode == 2 and flags[0] in done.stderr


@pytest.mark.parametrize("closing", [">&- <&-", "2>&-", "2>/dev/full"])
def test_streams_that_the_run_does_not_need_may_be_closed(small_study, older, closing):
    command = [*MOBS, "screen", small_study.baseline, small_study.vcf, "-r", "chr1:1-900", "-o", "r.tsv"]
    assert subprocess.run(["bash", "-c", f'"$@" --threads 1 {closing}', "-", *command]).returncode == 0
    assert "\tv8\t" in (older / "r.tsv").read_text()


def test_a_result_is_not_sent_to_a_closed_stream(small_study):
    inputs = (small_study.baseline, small_study.vcf)
    assert "standard output: it is closed" in refusal("screen", *inputs, preexec_fn=lambda: os.close(1))


def test_busy_workers_end_with_a_killed_parent():
    program = (
        "from mobs_cli.runtime.workers import ordered_map; import os, time\n"
        "with ordered_map(lambda _: (os.write(1, b'x'), time.sleep(300)), [1, 2], 2) as done: list(done)"
    )
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE) as process:
        assert process.stdout.read(2) == b"xx"
        workers = children(process)
        process.kill()
    wait_for(lambda: all(map(is_gone, workers)))
