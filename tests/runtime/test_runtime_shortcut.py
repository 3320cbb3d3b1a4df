import asyncio
import tempfile
import threading
from pathlib import Path

import pytest

from raybo.runtime.shortcut import Shortcut, serve


@pytest.fixture
def connect():
    """Has an event loop on another thread connect, and answer with the double."""
    loop, tasks = asyncio.new_event_loop(), []
    thread = threading.Thread(target=loop.run_forever)
    thread.start()

    async def double(message):
        return message * 2

    def connect(path):
        connect.paths.append(path)
        if path:
            tasks.append(asyncio.run_coroutine_threadsafe(serve(path, double), loop).result())
        return bool(path)

    connect.paths = []
    yield connect
    loop.call_soon_threadsafe(loop.stop)
    thread.join()


def test_messages_of_any_size_are_answered_until_the_actor_fails(connect):
    shortcut = Shortcut.offer(connect)
    assert not Path(connect.paths[0]).parent.exists()
    assert shortcut.call(21) == 42
    assert shortcut.call(b"x" * 3_000_000) == b"x" * 6_000_000
    for message in (None, 21):
        with pytest.raises(ConnectionError):
            shortcut.call(message)


def test_a_path_too_long_for_a_socket_leaves_reports_to_ray(connect, tmp_path, monkeypatch):
    (folder := tmp_path / ("x" * 120)).mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    assert Shortcut.offer(connect) is None
    assert connect.paths == [None] and not any(folder.iterdir())
