"""Redraw the manual's pictures, and rewrite the outputs and the tables that its pages show.

Usage: python docs/redraw.py [NAME ...], with the names of pages or examples, such as tutorial; by default all.

A `text` block right after a `python` block is its output. A picture that a page links in docs/pictures is the file
of that name which a page's code or an example leaves. The pages in `TABLES` end in tables that are made from the
package's code: all that follows `MARK` on such a page is rewritten.
"""

import ast
import contextlib
import dataclasses
import inspect
import io
import itertools
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

from fieldblup import refusals
from fieldblup.selection import settings

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(?P<code>.*?)^```\n(?P<shown>\n```text\n.*?^```\n)?", re.MULTILINE | re.DOTALL)
WIDTH = 1100
MARK = "<!-- The rest of this page is made from the code by docs/redraw.py. -->"


def settings_tables():
    """A table for each group of the automatic model's settings."""
    sections = []
    for group_name, group in vars(settings).items():
        if dataclasses.is_dataclass(group) and not isinstance(group, type):
            reasons = field_docstrings(type(group))
            heading = group.__doc__.removesuffix(".")
            rows = [f"## {heading}", "", "| Setting | Value | Meaning and reason |", "|---|---|---|"]
            for name, value in dataclasses.asdict(group).items():
                rows.append(f"| `{group_name}.{name}` | {as_text(value)} | {reasons[name]} |")
            sections.append("\n".join(rows))
    return "\n\n".join(sections)


def field_docstrings(cls):
    """The text under each field of a dataclass, as one line, by the field's name."""
    (definition,) = ast.parse(inspect.getsource(cls)).body
    texts = {}
    for statement, following in itertools.pairwise(definition.body):
        if isinstance(statement, ast.AnnAssign) and isinstance(following, ast.Expr):
            texts[statement.target.id] = " ".join(following.value.value.split())
    return texts


def as_text(value):
    """A number, or a tuple of them, as a table shows it."""
    numbers = value if isinstance(value, tuple) else [value]
    return "; ".join(f"{number:,}".removesuffix(".0") for number in numbers)


def refusals_table():
    """A row for each pair of features that cannot be combined."""
    rows = ["| With | You cannot use | Why, or what to do |", "|---|---|---|"]
    for feature, others in refusals.REFUSED.items():
        for number, (other, advice) in enumerate(others.items()):
            rows.append(f"| {'' if number else feature.value} | {other.value} | {advice} |")
    return "\n".join(rows)


TABLES = {"settings.md": settings_tables, "combinations.md": refusals_table}
"""The function that makes the tables of a page, by the page's name."""


def with_tables(page):
    """The text of a page in `TABLES`, with its tables as the code has them now."""
    introduction, _, _ = page.read_text(encoding="utf-8").partition(MARK)
    return f"{introduction}{MARK}\n\n{TABLES[page.name]()}\n"


def with_outputs(page):
    """Run a page's code in the current folder, and return its text with what the code printed."""
    names = {"__name__": "manual"}

    def with_output(block):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block["code"], page.name, "exec"), names)
        output = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return f"```python\n{block['code']}```\n\n```text\n{output}```\n" if block["shown"] else block[0]

    return BLOCK.sub(with_output, page.read_text(encoding="utf-8"))


def shrink(source, target):
    """A palette takes about half the bytes."""
    picture = Image.open(source).convert("RGB")
    picture.thumbnail((WIDTH, WIDTH), Image.Resampling.LANCZOS)
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2).save(target, optimize=True)


def run(source, linked):
    """Run an example, or the code of a page, in an empty folder. Keep the pictures whose names are `linked`."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        if source.suffix == ".py":
            subprocess.run([sys.executable, source, "."], check=True)
        else:
            subprocess.run([sys.executable, "-m", "fieldblup", "sample", "terrain.nc"], check=True)
            source.write_text(with_outputs(source), encoding="utf-8")
        for picture in Path().glob("*.png"):
            if picture.name in linked:
                shrink(picture, ROOT / "docs" / "pictures" / picture.name)


def main(chosen):
    texts = {page: page.read_text(encoding="utf-8") for page in PAGES}
    linked = set(re.findall(r"pictures/([\w-]+\.png)", "".join(texts.values())))
    showing_outputs = [page for page, text in texts.items() if any(block["shown"] for block in BLOCK.finditer(text))]
    examples = sorted((ROOT / "examples").glob("*.py"))
    for source in [*PAGES, *examples]:
        if chosen and source.stem not in chosen:
            continue
        if source.name in TABLES:
            source.write_text(with_tables(source), encoding="utf-8")
        if source in showing_outputs or source in examples:
            run(source, linked)


if __name__ == "__main__":
    main(sys.argv[1:])
