"""Reading a TOML file within limits, and checking the keys and types of its tables."""

import datetime
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from raybo.cli.hints import suggestion
from raybo.tables.reading import read_text

MAX_BYTES = 1 << 20
MAX_DEPTH = 32
_TOO_DEEP = f"tables and lists may nest {MAX_DEPTH} deep, and these go deeper"
# The parser takes quadratic time over a dotted key, so a long one is refused before it.
_LONG_KEY = re.compile(r"""(?:\.[ \t]*(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*){64}""")
_SLIPS = {
    "^```": "delete the lines that fence the code",
    "[\u201c\u201d\u201e\u2018\u2019]": "use straight quotes",
    "[\u00a0\u2007\u202f\u200b\ufeff]": "it has an invisible character; type its spaces again",
    "[\u2212\u2013]": "use a plain minus sign",
    r'"[^"]*\\': "a backslash needs 'single quotes' around its text",
    r"\b(True|False|TRUE|FALSE)\b": "write true and false in lower case",
    r"=\s*(None|null)\b": "leave the key out",
    r"=\s*-?\d+,\d": "write numbers with a decimal point, and no commas",
    r"(?<![\w.])\.\d|\d\.(?!\d)": "a decimal point needs a digit on each side",
    r"^\s*\w+\s*:": "write key = value",
    r"=\s*(?!true|false|inf|nan)[A-Za-z]": "put text in quotes",
}


class Kind(NamedTuple):
    """The types that a key takes, and how a message names them."""

    types: tuple[type, ...]
    words: str
    items: tuple[type, ...] = (object,)

    def takes(self, value: Any) -> bool:
        items = value if isinstance(value, list) else ()
        return type(value) in self.types and all(isinstance(i, self.items) for i in items)


TEXT = Kind((str,), "text in quotes")
WHOLE = Kind((int,), "a whole number")
NUMBER = Kind((int, float), "a number")
FLAG = Kind((bool,), "true or false")
TABLE = Kind((dict,), "a table")
LIST = Kind((list,), "a list")
TEXTS = Kind((list,), 'a list of text, such as ["a", "b"]', (str,))
TABLES = Kind((list,), "a list of tables", (dict,))
ANYTHING = Kind((str, int, float, bool, list, dict), "a value")


def read_document(path: Path) -> dict[str, Any]:
    if (size := path.stat().st_size) > MAX_BYTES:
        raise ValueError(f"a study's file may have {MAX_BYTES:,} bytes, and this has {size:,}")
    text = read_text(path)
    if _LONG_KEY.search(text):
        raise ValueError(_TOO_DEEP)
    try:
        return _plain(tomllib.loads(text), ())
    except RecursionError:
        raise ValueError(_TOO_DEEP) from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(_explain(str(error), text.split("\n"))) from None


def _plain(node: Any, path: tuple[str, ...]) -> Any:
    """`node` with dates as text, so that all of it is JSON."""
    if len(path) > MAX_DEPTH:
        raise ValueError(f"{path[0]}: {_TOO_DEEP}")
    if isinstance(node, dict):
        return {key: _plain(child, (*path, key)) for key, child in node.items()}
    if isinstance(node, list):
        return [_plain(child, (*path, str(index))) for index, child in enumerate(node)]
    if isinstance(node, int) and node.bit_length() > 64:
        raise ValueError(f"{'.'.join(path)}: a whole number may have 64 bits, and this has more")
    return node.isoformat() if isinstance(node, datetime.date | datetime.time) else node


def _explain(error: str, lines: list[str]) -> str:
    place = re.search(r"at line (\d+)", error)
    if place is None:
        return f"not valid TOML: {error}"
    line = lines[int(place[1]) - 1][:200]
    mend = next((f"; {mend}" for slip, mend in _SLIPS.items() if re.search(slip, line)), "")
    return f"not valid TOML: {error}{mend}\n    {line.strip()}"


def check_table(table: Mapping[str, Any], kinds: Mapping[str, Kind], where: str = "") -> None:
    """Refuse a key that isn't in `kinds`, or whose value is of another type."""
    for key, value in table.items():
        name = f"{where}.{key}" if where else key
        if key not in kinds:
            raise ValueError(f"{name}: unknown key; {suggestion(key, kinds)}")
        if not kinds[key].takes(value):
            raise TypeError(f"{name}: expected {kinds[key].words}, got {value!r:.200}")


def dotted(table: Mapping[str, Any]) -> dict[str, Any]:
    """A nested table by dotted names, as it was typed: TOML reads `net.width = 1` as two tables."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, dict) and value:
            flat |= {f"{key}.{name}": leaf for name, leaf in dotted(value).items()}
        else:
            flat[key] = value
    return flat
