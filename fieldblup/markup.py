"""HTML for notebooks and reports. A plain string is always text; only what these functions return is markup."""

import base64
import html
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real

_STYLE = """
.fieldblup { line-height: 1.45; overflow-wrap: anywhere; }
.fieldblup table { border-collapse: collapse; margin: 0.4em 0 0.9em; table-layout: auto; }
.fieldblup table :is(th, td) {
  padding: 0.2em 1.2em 0.2em 0; border-bottom: 1px solid #8884; text-align: left; vertical-align: top;
  overflow-wrap: break-word; max-width: none;
}
.fieldblup table td.number { text-align: right; white-space: nowrap; font-variant-numeric: tabular-nums; }
.fieldblup .bar { display: inline-block; height: 0.7em; background: #4c8cbf; }
.fieldblup .warnings { padding: 0.6em 1em 0.6em 2em; border-left: 4px solid #d98200; background: #d9820018; }
.fieldblup figure { margin: 1em 0; }
.fieldblup figcaption { font-size: 0.9em; opacity: 0.8; }
.fieldblup img { max-width: 100%; }
"""
_PAGE = "body { max-width: 62em; margin: 2em auto; padding: 0 1em; font-family: system-ui, sans-serif; }"
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_CLASSES = "fieldblup tex2jax_ignore mathjax_ignore"
"""The last two keep a notebook from reading the dollars in a name as a formula."""


@dataclass(frozen=True)
class Html:
    """Markup, which is not escaped again."""

    source: str


def _text(value: object) -> str:
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if isinstance(value, Real):
        return _rounded(float(value))
    return "" if value is None else str(value)


def _rounded(number: float) -> str:
    if math.isnan(number):
        return ""
    return f"{number:,.0f}" if 1e3 <= abs(number) < 1e9 else f"{number:.4g}"


def joined(*parts: object) -> Html:
    """Markup as it is, numbers rounded, and all else escaped. None is nothing."""
    return Html("".join(part.source if isinstance(part, Html) else html.escape(_text(part)) for part in parts))


def tag(name: str, /, *parts: object, **attributes: str) -> Html:
    """An element. `class_` gives its class."""
    given = "".join(f' {key.rstrip("_")}="{html.escape(value)}"' for key, value in attributes.items())
    if name in ("img", "meta"):  # these have no content and no end tag
        return Html(f"<{name}{given}>")
    return Html(f"<{name}{given}>{joined(*parts).source}</{name}>")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Html:
    """A table whose numbers are aligned to the right."""

    def cell(value: object) -> Html:
        return tag("td", value, class_="number") if isinstance(value, Real) else tag("td", value)

    body = (tag("tr", *map(cell, row)) for row in rows)
    return tag("table", tag("tr", *(tag("th", name) for name in header)), *body)


def facts(entries: Mapping[str, object]) -> Html:
    """A row for each entry that is not None."""
    rows = (tag("tr", tag("th", name), tag("td", value)) for name, value in entries.items() if value is not None)
    return tag("table", *rows)


def bullets(items: Iterable[str], **attributes: str) -> Html | None:
    """A list without repeats and empty items; None if nothing is left."""
    entries = [tag("li", item) for item in dict.fromkeys(items) if item]
    return tag("ul", *entries, **attributes) if entries else None


def bar(share: float) -> Html | None:
    """A bar whose length shows a share from 0 to 1."""
    return tag("span", class_="bar", style=f"width: {12 * share:.2f}em") if math.isfinite(share) else None


def picture(png: bytes, caption: str) -> Html:
    """A figure that holds its image, and so needs no other file."""
    image = tag("img", src=f"data:image/png;base64,{base64.b64encode(png).decode()}", alt=caption)
    return tag("figure", image, tag("figcaption", caption))


def for_notebook(title: str, *parts: object) -> str:
    """What a `_repr_html_` returns."""
    return tag("div", tag("style", Html(_STYLE)), tag("strong", title), *parts, class_=_CLASSES).source


def page(title: str, *parts: object) -> str:
    """A document that loads nothing from elsewhere."""
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", **{"http-equiv": "Content-Security-Policy", "content": _POLICY}),
        tag("title", title),
        tag("style", Html(_PAGE + _STYLE)),
    )
    body = tag("body", tag("h1", title), *parts, class_=_CLASSES)
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en').source}\n"
