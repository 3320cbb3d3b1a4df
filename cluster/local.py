"""Run the CNN example on a head and two worker nodes, all on this machine: `make cluster-demo`.

The cluster listens on loopback only and requires a token, which is made for this run. The head
runs no trials, so checkpoints have to travel between nodes. Arguments go to examples/cnn.py.
"""

import os
import secrets
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

ROOT = Path(__file__).resolve().parents[1]
BIN = Path(sys.executable).parent
HOST = "127.0.0.1"
WORKER_NODES = 2
SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def isolate(home: Path) -> None:
    """Keep this process's Ray apart from any other, and off the network. Ray reads it on import."""
    # An inherited RAY_ADDRESS, say, would send the job to some other cluster.
    for name in [name for name in os.environ if name.startswith("RAY_")]:
        del os.environ[name]
    # Without this file in its HOME, Ray asks cloud metadata services where it is running.
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    os.environ.update(
        HOME=str(home),
        PATH=f"{BIN}{os.pathsep}{os.environ['PATH']}",
        no_proxy=HOST,
        RAY_TMPDIR=str(home),
        RAY_AUTH_MODE="token",
        RAY_AUTH_TOKEN=secrets.token_hex(32),
        RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",  # on Linux too, this means loopback
        RAY_USAGE_STATS_ENABLED="0",
        RAY_USAGE_STATS_REPORT_URL="",
    )


def free_port() -> int:
    with socket.create_server((HOST, 0)) as server:
        return int(server.getsockname()[1])


@contextmanager
def local_cluster(home: Path) -> Iterator[str]:
    """Yields the dashboard's address, and then ends this process's descendants and no others."""
    # `ray start` adds no worker to a head on loopback; this class is Ray's way to do that.
    from ray.cluster_utils import Cluster

    cluster, port = Cluster(enable_token_auth=True), free_port()
    try:
        cluster.add_node(
            num_cpus=0,
            include_dashboard=True,
            dashboard_host=HOST,
            dashboard_port=port,
            dashboard_agent_listen_port=free_port(),
        )
        for number in range(WORKER_NODES):
            # In a shared folder, each node would unpack the job's files over the driver's.
            folder = str(home / f"node-{number}")
            cluster.add_node(num_cpus=1, temp_dir=folder, include_log_monitor=True)
        # This replaces Ray's own handler, which stops only the last node.
        for number in SIGNALS:
            signal.signal(number, lambda number, _frame: sys.exit(128 + number))
        yield f"http://{HOST}:{port}"
    finally:
        for number in SIGNALS:  # a second Ctrl-C must not cut the clean-up short
            signal.signal(number, signal.SIG_IGN)
        # Listed first: a worker or a driver that outlives its node has no trace of its parent.
        descendants = psutil.Process().children(recursive=True)
        try:
            cluster.shutdown()
        finally:
            for process in descendants:
                with suppress(psutil.NoSuchProcess):  # also raised if its id has been reused
                    process.kill()


def main(arguments: Sequence[str]) -> int:
    print(f"Starting a head and {WORKER_NODES} worker nodes on {HOST}", flush=True)
    # The job runs in a copy of the project, so its storage needs a full path.
    storage = ROOT / "runs" / "cluster-demo"
    job = ["python", "-m", "examples.cnn", f"--storage={storage}", *arguments]
    # Not under TMPDIR, which can be too long for the names of Ray's Unix sockets.
    with tempfile.TemporaryDirectory(prefix="raybo-", dir="/tmp") as home:
        isolate(Path(home))
        with local_cluster(Path(home)) as dashboard:
            options = ["--address", dashboard, "--working-dir", str(ROOT)]
            return subprocess.call([BIN / "ray", "job", "submit", *options, "--", *job])


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
