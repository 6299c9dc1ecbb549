"""Write measured results into the docs, between a page's pair of marker comments."""

import os
import platform
import re
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path

DOCS = Path(__file__).resolve().parents[2] / "docs"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "scipy", "cvxpy", "clarabel")
    )
    processor = model[1] if model else platform.machine()
    python = platform.python_version()
    return f"Measured on {os.cpu_count()} cores of {processor}, with Python {python}, {packages}."


def publish(page: str, section: str, text: str) -> None:
    print(text, end="\n\n", flush=True)
    path = DOCS / page
    start, end = f"<!-- {section} -->", f"<!-- /{section} -->"
    before, rest = path.read_text("utf-8").split(start)
    path.write_text(f"{before}{start}\n{text}\n{end}{rest.split(end)[1]}", "utf-8")
