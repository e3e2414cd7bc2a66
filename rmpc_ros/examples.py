"""Finds the example problems and tables, in a checkout, a wheel or a colcon install."""

from __future__ import annotations

from pathlib import Path

__all__ = ["example_names", "example_path", "example_table"]


def example_names() -> list[str]:
    """Return the names of the example problems, sorted.

    Example:
        >>> from rmpc_ros.examples import example_names
        >>> "mass_spring" in example_names()
        True
    """
    return sorted(path.stem for path in _folder().glob("*.yaml") if "." not in path.stem)


def example_path(name: str) -> Path:
    """Return the file of an example.

    Args:
        name: The name of a problem, such as "mass_spring", or the whole name of a shipped file.

    Raises:
        FileNotFoundError: There is no such example.

    Example:
        >>> from rmpc_ros.examples import example_path
        >>> example_path("mass_spring").name
        'mass_spring.yaml'
    """
    path = _folder() / (name if "." in name else f"{name}.yaml")
    if Path(name).name != name or not path.is_file():
        raise FileNotFoundError(
            f"there is no example {name!r}; the examples are {', '.join(example_names())}"
        )
    return path


def example_table(name: str) -> Path | None:
    """Return the file of the table that comes with an example, or None if it has none.

    Args:
        name: The name of the example problem.

    Example:
        >>> from rmpc_ros.examples import example_table
        >>> example_table("mass_spring").name, example_table("quadrotor")
        ('mass_spring.table.npz', None)
    """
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
