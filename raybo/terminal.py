"""Users' text, made safe to show on a terminal."""

import re
from contextlib import suppress
from typing import TextIO

# Controls, line separators, the marks that reorder text, and surrogates, which nothing encodes.
_UNSAFE = re.compile(
    r"[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff]"
)


def printable(text: object, *, lines: bool = False, encoding: str | None = None) -> str:
    r"""One line in which whatever a terminal would act on is spelt out, such as `\x1b`.

    With `lines`, newlines and tabs stay, as for a traceback. With `encoding`, whatever it lacks
    is spelt out too. Doing this twice changes nothing more.
    """

    def spell(match: re.Match[str]) -> str:
        kept = lines and match[0] in "\n\t"
        return match[0] if kept else match[0].encode("unicode_escape").decode()

    safe = _UNSAFE.sub(spell, str(text).replace("\r\n", "\n") if lines else str(text))
    return safe.encode(encoding, "backslashreplace").decode(encoding) if encoding else safe


def write(stream: TextIO | None, text: str) -> None:
    """Write in whatever encoding the stream has. One that is closed or gone is no error."""
    if stream is not None:
        with suppress(OSError, ValueError):
            try:
                stream.write(text)
            except UnicodeEncodeError:
                stream.write(
                    text.encode(stream.encoding, "backslashreplace").decode(stream.encoding)
                )
            stream.flush()
