"""The manual against the product."""

import re
from dataclasses import fields
from pathlib import Path

import pytest

from rmpc_ros import Step

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LIBRARY = (ROOT / "docs" / "library.md").read_text("utf-8")


def test_the_library_example_runs():
    scope = {}
    exec(re.search(r"```python\n(.*?)```", LIBRARY, re.DOTALL)[1], scope)
    assert scope["step"].certified


def test_every_field_of_a_step_is_documented():
    assert [field.name for field in fields(Step) if f"`{field.name}`" not in LIBRARY] == []


@pytest.mark.parametrize(("page", "least"), [("method.md", 20), ("tube.md", 10)])
def test_the_map_from_theorems_names_real_code(page, least):
    text = (ROOT / "docs" / page).read_text("utf-8")
    places = re.findall(r"`(\w+/\w+\.py)(?:: (\w+))?`", text)
    assert len(places) > least
    for path, name in places:
        (file,) = (
            f for folder in ("rmpc_ros", "test", ".") if (f := ROOT / folder / path).exists()
        )
        assert re.search(rf"(def|class) {name}", file.read_text("utf-8")), (path, name)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    broken = []
    for path, anchor in re.findall(
        r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")
    ):
        target = page.parent / path if path else page
        if not target.exists():
            broken.append(path)
        elif anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            if anchor not in (
                re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings
            ):
                broken.append(f"{path}#{anchor}")
    assert broken == []
