"""What package.xml and setup.py ask for can be had on Ubuntu 24.04."""

import re
from xml.etree import ElementTree

from installed import ROOT

KEYS = {
    element.text
    for element in ElementTree.parse(ROOT / "package.xml").getroot()
    if element.tag.endswith("depend")
}
# Each of these is a key in rosdep/python.yaml of ros/rosdistro, with a rule for Ubuntu 24.04.
ROSDEP = {
    "joblib": "python3-joblib",
    "matplotlib": "python3-matplotlib",
    "numpy": "python3-numpy",
    "pyyaml": "python3-yaml",
    "scipy": "python3-scipy",
    "tqdm": "python3-tqdm",
}


def lower_bounds():
    required = re.search(r"install_requires=\[(.*?)\]", (ROOT / "setup.py").read_text(), re.DOTALL)
    return dict(re.findall(r'"([\w-]+)(?:>=)?([\d.]*)"', required[1]))


def test_rosdep_is_asked_for_the_required_libraries_and_for_nothing_optional():
    wanted = {ROSDEP[name] for name in lower_bounds() if name in ROSDEP}
    assert {key for key in KEYS if key.startswith("python3-")} == wanted | {"python3-pytest"}


def test_the_manual_installs_each_required_library_that_rosdep_does_not_know():
    page = (ROOT / "docs" / "install.md").read_text("utf-8")
    commands = re.search(r"```sh\nrosdep install(.*?)```", page, re.DOTALL)[1]
    assert [name for name in lower_bounds() if name not in ROSDEP and name not in commands] == []


def test_each_lower_bound_is_the_release_that_the_second_environment_tests():
    text = (ROOT / "requirements" / "ubuntu-24.04.txt").read_text().lower()
    tested = dict(re.findall(r"(?m)^([\w-]+)==(\d+\.\d+)", text))
    assert lower_bounds() == {name: tested.get(name) for name in lower_bounds()}
