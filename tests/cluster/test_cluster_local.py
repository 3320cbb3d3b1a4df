"""`make cluster-demo`, on a small budget."""

import http.client
import ipaddress
import re
import subprocess
import sys
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import psutil
import pytest

import raybo
from examples import cnn

pytestmark = pytest.mark.slow


@contextmanager
def demo(storage, budget):
    command = [sys.executable, "-m", "cluster.local", f"--storage={storage}", f"--budget={budget}"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, cwd=Path(__file__).parents[2], **pipes) as process:
        try:
            yield process
        finally:
            process.terminate()


def read_until(process, pattern):
    lines = []
    for line in process.stdout:
        lines.append(line)
        if match := re.search(pattern, line):
            return match
    pytest.fail(f"no {pattern!r} in:\n{''.join(lines)}")


def look(processes, how):
    """What `how` gives for each process that still exists."""
    found = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            found.append(how(process))
    return found


def alive(processes):
    psutil.wait_procs(processes, timeout=2)
    statuses = look(processes, lambda process: (process, process.status()))
    return [process for process, status in statuses if status != psutil.STATUS_ZOMBIE]


def is_loopback(text):
    address = ipaddress.ip_address(text)
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


def test_the_example_runs_on_three_private_nodes_which_then_stop(local_ray, tmp_path):
    with demo(tmp_path, budget=40) as process:
        port = int(read_until(process, r"http://127\.0\.0\.1:(\d+)")[1])
        with closing(http.client.HTTPConnection("127.0.0.1", port)) as without_token:
            without_token.request("GET", "/api/jobs/")
            assert without_token.getresponse().status == 401

        read_until(process, r"best [\d.]+ \(trial")
        family = psutil.Process(process.pid).children(recursive=True)
        assert look(family, psutil.Process.name).count("raylet") == 3
        sockets = [each for found in look(family, psutil.Process.net_connections) for each in found]
        addresses = {end.ip for each in sockets for end in (each.laddr, each.raddr) if end}
        assert addresses
        assert all(map(is_loopback, addresses)), addresses

        read_until(process, "Test accuracy")
        process.stdout.read()
        assert process.wait() == 0
    assert alive(family) == []
    with raybo.Study(cnn.SPACE, max_steps=cnn.EPOCHS, storage=tmp_path) as study:
        assert study.spent == 40
        assert "failed" not in {trial.state for trial in study.trials}
    # Another Ray on this machine is left alone.
    assert local_ray.get(local_ray.remote(lambda: "alive").remote()) == "alive"


def test_a_signal_in_mid_run_stops_the_nodes_and_the_job(tmp_path):
    with demo(tmp_path, budget=10_000) as process:
        read_until(process, "the study is in")
        family = psutil.Process(process.pid).children(recursive=True)
        assert any("examples.cnn" in line for line in look(family, psutil.Process.cmdline))
        process.terminate()
        process.stdout.read()
        assert process.wait() == 143
    assert alive(family) == []
