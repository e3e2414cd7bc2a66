"""The manual against the product."""

import inspect
import re
from dataclasses import fields
from pathlib import Path

import pytest

from rmpc_ros import Controller, Step, build_table, load_table

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
LIBRARY = (ROOT / "docs" / "library.md").read_text("utf-8")


def test_the_library_example_runs():
    scope = {}
    exec(re.search(r"```python\n(.*?)```", LIBRARY, re.DOTALL)[1], scope)
    assert scope["step"].certified


def test_every_field_of_a_step_is_documented():
    assert [field.name for field in fields(Step) if f"`{field.name}`" not in LIBRARY] == []


@pytest.mark.parametrize(
    "function",
    [Controller, Controller.step, Controller.gap, Controller.reset, build_table, load_table],
)
def test_the_library_page_shows_the_true_signature(function):
    parameters = [
        parameter.replace(annotation=inspect.Parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    assert f"\n{function.__name__}{inspect.Signature(parameters)}\n" in LIBRARY


@pytest.mark.parametrize(
    ("page", "least"),
    [
        ("docs/method.md", 20),
        ("docs/tube.md", 10),
        ("docs/learning.md", 10),
        ("docs/architecture.md", 15),
        ("CONTRIBUTING.md", 20),
    ],
)
def test_a_map_of_the_code_names_real_code(page, least):
    text = (ROOT / page).read_text("utf-8")
    places = re.findall(r"`((?:\w+/)+\w+\.py)(?:: (\w+))?`", text)
    assert len(places) > least
    for path, name in places:
        (file,) = (
            f for folder in ("rmpc_ros", "test", ".") if (f := ROOT / folder / path).exists()
        )
        assert not name or re.search(rf"(def|class) {name}\b", file.read_text("utf-8")), (
            path,
            name,
        )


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
