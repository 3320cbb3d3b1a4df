"""A report that an open page follows, with no server.

A page that was opened from the disk can't fetch a file, but it can run a script beside it. So each
version is also written as such a script, the feed, which the page loads every few seconds.
"""

import json
import time
from pathlib import Path
from typing import Self
from urllib.parse import quote

from raybo.report.page import Page, check_target, write_whole


class LiveReport:
    """On leaving its block, the report is an ordinary one and the feed is gone."""

    def __init__(self, path: Path) -> None:
        check_target(path)
        self.path = path
        self._page: Page | None = None
        self._feed = path.with_name(f"{path.name}.live.js")

    def show(self, page: Page) -> None:
        self._page = page
        version = json.dumps([1000 * time.time(), page.content])
        write_whole(self._feed, f"follow(...{version});\n")
        write_whole(self.path, page.document(feed=quote(self._feed.name, errors="surrogateescape")))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        try:
            if self._page:  # first, as the page reloads once it misses the feed
                write_whole(self.path, self._page.document())
        finally:
            self._feed.unlink(missing_ok=True)
