"""Finds the example problems and tables, in a checkout, a wheel or a colcon install."""

from __future__ import annotations

from pathlib import Path


def example_names() -> list[str]:
    """The names of the example problems, sorted."""
    return sorted(path.stem for path in _folder().glob("*.yaml") if "." not in path.stem)


def example_path(name: str) -> Path:
    """The file of an example: `mass_spring` is a problem, `mass_spring.table.npz` its table."""
    path = _folder() / (name if "." in name else f"{name}.yaml")
    if Path(name).name != name or not path.is_file():
        raise FileNotFoundError(
            f"there is no example {name!r}; the examples are {', '.join(example_names())}"
        )
    return path


def example_table(name: str) -> Path | None:
    """The table shipped with an example problem, if it has one."""
    path = example_path(name).with_suffix(".table.npz")
    return path if path.is_file() else None


def _folder() -> Path:
    package = Path(__file__).resolve().parent
    if (package.parent / "package.xml").is_file():
        return package.parent / "config"
    in_wheel = package / "config"
    in_prefixes = (prefix / "share" / "rmpc_ros" / "config" for prefix in package.parents)
    for folder in (in_wheel, *in_prefixes):
        if folder.is_dir():
            return folder
    raise FileNotFoundError(f"the examples were not installed with {package}")
