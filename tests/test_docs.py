"""The code in the README and the manual runs.

A page's `python` blocks run in order, in an empty folder, and so do the `xletkf` lines of its
`console` blocks. Blocks marked `py` or `sh` need something that a test cannot give.
"""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from xletkf.cli import main

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```$", re.M | re.S)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def arguments(line):
    """As a shell would pass them."""
    for word in shlex.split(line, comments=True):
        yield from sorted(map(str, Path().glob(word))) if "*" in word else [word]


@pytest.mark.slow
@pytest.mark.parametrize("page", [*filter(blocks, PAGES)], ids=lambda page: page.name)
def test_the_pages_code_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").mkdir()
    shutil.copy(ROOT / "examples/sweep.toml", tmp_path / "examples")
    names = {"__name__": "__main__"}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        else:
            for line in re.findall(r"^\$ xletkf (.*)", code.replace("\\\n", ""), re.M):
                assert main(list(arguments(line))) == 0, line
    assert "warning" not in capsys.readouterr().err.lower()


def links(page):
    found = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    return {page.parent / link for link in found}


def test_the_index_lists_every_page_and_the_readme_links_to_nothing_that_is_missing():
    index = ROOT / "docs/index.md"
    assert set(PAGES[1:]) - links(index) == {index}
    assert all(target.exists() for target in links(PAGES[0]))
