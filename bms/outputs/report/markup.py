"""HTML in which every plain string is escaped, and the frame that the pages share."""

import html
from collections.abc import Iterable, Sequence
from importlib import resources
from typing import Literal, NamedTuple

from bms.toml_file import plain_text

Tone = Literal["good", "unsure", "warning", "bad"]
_MARKS = {"good": "✓", "unsure": "?", "warning": "!", "bad": "✕"}  # Colour alone does not print, nor reach everyone.
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


class Html(str):
    """Markup. Any other string is text."""


class Finding(NamedTuple):
    tone: Tone
    headline: str
    detail: str


def tag(name: str, *children: str, **attributes: object) -> Html:
    """`class_` stands for `class`, and `aria_label` for `aria-label`."""
    opening = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{_escaped(str(value))}"' for key, value in attributes.items()
    )
    inside = "".join(child if isinstance(child, Html) else _escaped(child) for child in children)
    return Html(f"<{name}{opening}>{inside}</{name}>")


def section(title: str, *children: str) -> Html:
    return tag("section", tag("h2", title), *children)


def note(text: str) -> Html:
    return tag("p", text, class_="note")


def finding(found: Finding, *children: str) -> Html:
    mark = tag("span", _MARKS[found.tone], class_="mark", aria_hidden="true")
    heading = tag("h2", mark, tag("span", found.headline))
    return tag("div", heading, tag("p", found.detail), *children, class_=f"finding {found.tone}")


def tiles(items: Iterable[tuple[str, str, str]]) -> Html:
    """Each is a label, a value and a remark."""
    boxes = (tag("div", tag("small", label), tag("b", value), tag("small", remark)) for label, value, remark in items)
    return tag("div", *boxes, class_="tiles")


def points(items: Iterable[tuple[str, str]]) -> Html:
    """Each is a lead in bold, and the rest."""
    return tag("ul", *(tag("li", tag("b", lead), " ", rest) for lead, rest in items))


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> Html:
    head = tag("thead", tag("tr", *(tag("th", heading) for heading in headings)))
    return tag("table", head, tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows)))


def page(title: str, subject: str, *parts: str) -> bytes:
    style = resources.files("bms.outputs.report").joinpath("style.css").read_text("utf-8")
    head = Html(
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}"><link rel="icon" href="data:,">'
        f"<style>{style}</style>"
    )
    header = tag("header", tag("h1", title), note(subject))
    footer = tag("footer", note("Made by bms. It advises, and never replaces a pack's hardware protection."))
    head = tag("head", head, tag("title", f"{title}: {subject}"))
    document = tag("html", head, tag("body", header, tag("main", *parts), footer), lang="en")
    return f"<!doctype html>\n{document}\n".encode()


def _escaped(text: str) -> str:
    """A number stays on the line of its per cent sign."""
    return html.escape(plain_text(text)).replace(" %", "\N{NO-BREAK SPACE}%")
