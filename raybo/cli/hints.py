"""Guesses at what a mistyped name or value meant."""

import ast
import re
from collections.abc import Iterable
from contextlib import suppress
from difflib import get_close_matches
from typing import Any
from unicodedata import normalize

_AS_FLAGS = {
    "^path: ": "FILE: ",
    "^objective: (the study has its own|expected a name)": r"--objective: \1",
    r"columns=\{name: None\}": "--ignore COLUMN",
    r"columns=\{'(\w+)': None\}": r"--ignore \1",
    r"columns=\{its name: '(.*)'\}": r"--column COLUMN=\1",
    r"decimal=('[.,]')": r"--decimal \1",
    "with value=": "with --value",
    "pass encoding=": "pass --encoding",
}
"""The messages of importing, exporting and the report name their Python arguments."""


def with_flags(message: str) -> str:
    for python, flag in _AS_FLAGS.items():
        message = re.sub(python, flag, message)
    return message


_LISTINGS = (
    r"expected (?:one of|names from|a list of names from) \w*=?(?P<known>\[.*\]), "
    r"got \[?'(?P<given>[^']*)'\]?$",
    r"(?P<given>[^\s.]+): not in the space; it has (?P<known>\[.*\])$",
)
"""How the library's errors list what they would have taken."""


def nearest(given: str, known: Iterable[Any], cutoff: float = 0.6) -> str | None:
    names = {name.casefold(): name for name in known if isinstance(name, str)}
    found = get_close_matches(
        normalize("NFKC", given).strip().casefold(), names, n=1, cutoff=cutoff
    )
    return names[found[0]] if found else None


def suggestion(given: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the likely one, or else all of them."""
    known = list(known)
    meant = nearest(given, known)
    return f"did you mean {meant!r}?" if meant else f"expected one of: {', '.join(known)}"


def with_guess(message: str) -> str:
    """Adds "did you mean" to an error that lists the allowed values."""
    for listing in _LISTINGS:
        if match := re.search(listing, message):
            with suppress(ValueError, SyntaxError):
                known, given = ast.literal_eval(match["known"]), match["given"]
                begun = (n for n in known if isinstance(n, str) and given.lower().startswith(n))
                if meant := nearest(given, known) or next(begun, None):
                    return f"{message}; did you mean {meant!r}?"
    return message
