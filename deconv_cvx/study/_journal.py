"""The results file: a title, a header, and one line of CSV for each finished trial."""

import csv
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import astuple
from pathlib import Path

from deconv_cvx.study._results import Trial
from deconv_cvx.study._scenarios import Scenario

_HEADER = "truth,noise,noise_sd,n,replicate,ise,certified,error"
_VERDICTS = {"True": True, "False": False, "": None}


@contextmanager
def journal(
    path: str | os.PathLike[str] | None, seed: int, label: str
) -> Iterator[tuple[list[Trial], Callable[[Trial], None]]]:
    """Give the trials already in the file, and a function that adds one."""
    if path is None:
        yield [], lambda trial: None
        return
    path = Path(path)
    head = f"# deconv_cvx study, format 1, seed {seed}, label {label!r}\n{_HEADER}\n".encode()
    content = path.read_bytes() if path.exists() else b""
    if head.startswith(content):  # empty, or cut off within the head
        path.write_bytes(content := head)
    # What follows the last newline was cut off, and could pass for a shorter number.
    whole = content[: content.rfind(b"\n") + 1]
    lines = whole.decode(errors="replace").splitlines()
    if lines[:2] != head.decode().splitlines():
        raise ValueError(
            f"path {path} begins with {content.splitlines()[0][:80]!r}, so it is not from a study "
            f"with seed={seed} and label={label!r}; use the same ones, or another file."
        )
    done = [_parse(line, number, path) for number, line in enumerate(lines[2:], 3) if line]
    os.truncate(path, len(whole))

    with path.open("a", encoding="utf-8", newline="", buffering=1) as file:
        writer = csv.writer(file, lineterminator="\n")
        yield (
            done,
            lambda t: writer.writerow(
                [*astuple(t.scenario), t.replicate, t.ise, t.certified, t.error]
            ),
        )


def _parse(line: str, number: int, path: Path) -> Trial:
    try:
        truth, noise, noise_sd, n, replicate, ise, certified, error = next(csv.reader([line]))
        scenario = Scenario(truth, noise, float(noise_sd), int(n))
        return Trial(scenario, int(replicate), float(ise), _VERDICTS[certified], error)
    except (ValueError, KeyError):
        raise ValueError(
            f"path {path} is damaged at line {number}; delete that line to run its trial again."
        ) from None
