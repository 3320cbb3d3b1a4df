"""HTML in which a string is always text: only `tag` makes markup."""

import html
import json
from collections.abc import Iterable
from typing import Any, TypeAlias


class Html(str):
    """Markup, which is not escaped again."""


Child: TypeAlias = str | Iterable["Child"] | None


def render(child: Child) -> Html:
    if isinstance(child, Html):
        return child
    if isinstance(child, str):
        return Html(html.escape(child))
    return Html("".join(map(render, child or ())))


def tag(selector: str, *children: Child, **attributes: str) -> Html:
    """`tag("p.note", text, id="first")`. Classes follow the element's name, each after a dot."""
    name, *classes = selector.split(".")
    attributes |= {"class": " ".join(classes)} if classes else {}
    written = (f' {key.replace("_", "-")}="{html.escape(v)}"' for key, v in attributes.items())
    return Html(f"<{name}{''.join(written)}>{render(children)}</{name}>")


def data(content: Any, **attributes: str) -> Html:
    """JSON for the page's script. Without a "<", no text can end the block."""
    text = json.dumps(content, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    return tag("script", Html(text), type="application/json", **attributes)


def widget(kind: str, content: Any, **attributes: str) -> Html:
    """An empty place that the script of this kind fills, and then the JSON that it draws."""
    return render([tag(f"div.{kind}", data_widget=kind, **attributes), data(content)])


def table(head: Iterable[Child], rows: Iterable[Iterable[Child]]) -> Html:
    top = tag("thead", tag("tr", (tag("th", name) for name in head)))
    body = tag("tbody", (tag("tr", (tag("td", cell) for cell in row)) for row in rows))
    return tag("div.scroll", tag("table", top, body))


def section(key: str, title: str, *children: Child, wide: bool = True) -> Html:
    return tag("section.wide" if wide else "section", tag("h2", title), children, id=key)
