"""The manual holds together: links lead somewhere, no page is left out, and its studies load."""

import re

import pytest
from support import ROOT

from dstorm.study.load import load_study

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
CONTRIBUTING = ROOT / "CONTRIBUTING.md"


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [*PAGES, CONTRIBUTING], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page))
    assert links
    for path, anchor in links:
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@pytest.mark.parametrize("page", [ROOT / "docs/architecture.md", CONTRIBUTING])
def test_the_source_files_that_a_page_names_exist(page):
    paths = re.findall(r"`(\w+/[\w/]+\.py)`", prose(page))
    assert paths
    for path in paths:
        assert (ROOT / path).exists() or (ROOT / "src/dstorm" / path).exists(), path


def test_the_overview_leads_to_every_page():
    linked = re.findall(r"\]\(([\w/-]+\.md)\)", prose(DOCS / "index.md"))
    assert {DOCS / path for path in ["index.md", *linked]} == set(DOCS.rglob("*.md"))


@pytest.mark.parametrize("name", ["study-file.md", "tuning.md", "how-to/own-method.md"])
def test_the_study_that_a_page_gives_fits_its_data(name, tmp_path):
    text = (DOCS / name).read_text("utf-8")
    for file, block in re.findall(r"Save \w+ as `(.+?)`:\n\n```\w+\n(.*?)```", text, re.DOTALL):
        (tmp_path / file).write_text(block, "utf-8")
    study = load_study([tmp_path / "study.yaml"])
    study.check_against_data(list(study.selected))
