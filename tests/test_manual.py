"""The manual's code and the examples run, its tables are current, and its links lead somewhere."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest
from command_line import run

import fieldblup as fb

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
GALLERY = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
REDRAW = runpy.run_path(str(ROOT / "docs" / "redraw.py"))
matplotlib.use("Agg")


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


@pytest.fixture
def empty_folder(in_empty_folder, tmp_path):
    yield tmp_path
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, empty_folder):
    run("sample terrain.nc")
    names = {"__name__": "manual"}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), names)
    assert names["fb"] is fb


@pytest.mark.parametrize("name", REDRAW["TABLES"])
def test_the_tables_on_a_page_are_those_of_the_code(name):
    page = ROOT / "docs" / name
    assert page.read_text(encoding="utf-8") == REDRAW["with_tables"](page), f"Run: python docs/redraw.py {page.stem}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    links = re.findall(r"\]\((?!https?:)([^)#\s]+\.\w+|[^)#\s]+/)(?:#[^)]*)?\)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize(
    "example", [path for path in EXAMPLES if path.stem != "paper_tables"], ids=lambda path: path.stem
)
def test_an_example_leaves_a_picture(example, empty_folder, monkeypatch):
    """The paper's is run by test_paper.py."""
    monkeypatch.setattr(sys, "argv", [str(example), str(empty_folder)])
    runpy.run_path(str(example), run_name="__main__")
    assert any(f"pictures/{picture.name}" in GALLERY for picture in empty_folder.glob("*.png"))


def test_the_gallery_has_every_example_and_the_readme_every_page():
    assert [path.name for path in EXAMPLES if f"examples/{path.name}" not in GALLERY] == []
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == ["index.md"]


def test_every_export_is_documented():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [
        name for name in fb.__all__ if not getattr(fb, name).__doc__ or not re.search(f"`{name}\\b", reference)
    ] == []


def test_importing_is_light():
    heavy = {"dask", "matplotlib", "zarr", "click", "netCDF4", "scipy.optimize", "scipy.spatial"}
    code = f"import sys, fieldblup; print(sorted({heavy!r} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
