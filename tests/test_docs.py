"""The manual's examples run, its links lead somewhere, and it names everything that is public."""

import bz2
import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, fence="python"):
    """Those that need nothing from outside are fenced as python, and the others as py."""
    return re.findall(rf"^```{fence}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), namespace)


def test_the_first_example_runs_on_a_file_of_its_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("news20.train.libsvm.bz2").write_bytes(bz2.compress(b"1 1:2\n2 2:2\n3 3:2\n"))
    (example,) = examples(PAGES[0], fence="py")
    namespace = {}
    exec(example, namespace)
    assert namespace["labels"].tolist() == [1, 2, 3]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


@pytest.mark.parametrize("module", ["", ".methods", ".datasets", ".plot", ".sklearn"])
def test_the_reference_names_all_that_is_public(module):
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    names = importlib.import_module(f"nmr_array{module}").__all__
    assert [name for name in names if not re.search(rf"[`.]{name}\b", reference)] == []
