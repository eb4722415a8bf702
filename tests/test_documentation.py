"""Runs the Python blocks of the README and the docs: a page's blocks in order, in one namespace.

A block is left out if the line above it is `<!-- not run: the reason -->`.
"""

import re
import sys
import textwrap
import types
from pathlib import Path

import pytest

import daskdecomp as ddc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^(?P<skip> *<!-- not run\b.*-->\n+)? *```python\n(?P<code>(?s:.*?))^ *```$", re.MULTILINE)


def blocks(page):
    """Each block's code, padded so that a traceback gives the line in the page."""
    text = page.read_text(encoding="utf-8")
    found = (match for match in BLOCK.finditer(text) if not match["skip"])
    return ["\n" * text.count("\n", 0, match.start("code")) + textwrap.dedent(match["code"]) for match in found]


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "__main__", module := types.ModuleType("__main__"))
    for code in blocks(page):
        exec(compile(code, str(page), "exec"), vars(module))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!\w+:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_names_all_that_is_public():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = [*ddc.__all__, *ddc.interop.__all__, *dir(ddc.Problem), *dir(ddc.Result), *ddc.Result.__annotations__]
    assert [name for name in names if name[0] != "_" and not re.search(rf"[`.]{name}\b", text)] == []
