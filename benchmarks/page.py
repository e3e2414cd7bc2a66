"""Writes tables and plots into docs/benchmarks.md, between its markers."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def ms(seconds: float) -> str:
    """Return a time in milliseconds, to about three digits."""
    value = 1e3 * seconds
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 1 else f"{value:.2f}"


def write(marker: str, text: str) -> None:
    """Replace what stands between <!-- marker --> and <!-- /marker -->."""
    print(text, end="\n\n", flush=True)
    path = DOCS / "benchmarks.md"
    pattern = re.compile(f"(<!-- {marker} -->).*?(<!-- /{marker} -->)", re.DOTALL)
    content, found = pattern.subn(lambda m: f"{m[1]}\n{text}\n{m[2]}", path.read_text("utf-8"))
    if found != 1:
        raise ValueError(f"{path} needs one pair of markers for {marker!r}")
    path.write_text(content, "utf-8")


def save(figure: Figure, name: str) -> None:
    """Save a plot beside the page."""
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    (DOCS / "images").mkdir(exist_ok=True)
    figure.savefig(DOCS / "images" / f"{name}.png", dpi=90)
