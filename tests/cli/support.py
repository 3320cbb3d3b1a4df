import time
from contextlib import suppress

import psutil

X = "[space]\nx = { float = [0, 1] }\n"

FAMILY = """
sleep 600 & echo $! >> pids
(setsid sleep 600 & echo $! >> pids)
sh -c 'trap "" HUP INT; echo $$ >> pids; echo ready > ready.$RAYBO_ID; exec sleep 600' &
echo $$ >> pids
until [ -s ready.$RAYBO_ID ]; do sleep 0.01; done
"""
"""Starts a child, a daemon in a session of its own and one more, and lists all four processes."""


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)


def survivors(folder, least=4):
    pids = [int(pid) for pid in (folder / "pids").read_text().split()]
    assert len(pids) >= least
    alive = []
    for pid in pids:
        with suppress(psutil.NoSuchProcess):
            alive += [pid] * (psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
    return alive
