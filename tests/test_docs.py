"""The code in the README, the docs and the examples runs, and their links lead somewhere."""

import pkgutil
import pydoc
import re
import runpy
import shutil
import sys
from pathlib import Path

import pytest
from test_layers import LAYERS

import deconv_cvx as dc

ROOT = Path(__file__).resolve().parents[1]
JOBS = sorted((ROOT / "docs" / "jobs").glob("*.md"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), *JOBS]
BLOCK = re.compile(r"```python\n(.*?)```", re.DOTALL)
# What a script finds in sys.argv when it runs as a notebook.
KERNEL = ["-f", "kernel-1.json"]
# What each example must print.
EXAMPLES = {
    "batting": r"1,[89]\d\d careers.*deconvolved 0\.02[012].*with [67]\d% less.*\ncertified",
    "blood_pressure": r"5,247 adults.*true pressure +126\.\d.*\ncertified",
    "custom_placement": r"EveryDip.*Exact",
    "cluster_study": r"The same as in one process: True",
    "detection_limit": r"fitted 1[345]\.\d%.*\ncertified",
    "error_bars": r"truth: (8[89]|9[012])%\ncertified",
    "error_sample": r"sd (0\.9|1\.0)\d \(truly.*\ncertified",
    "false_discoveries": r"zeros: (6[89]|7[0-3])%.*10%; ([89]|1[012])% are false\ncertified",
    "fibre_and_weight": r"n=4296.*\nx +-2\.[012]\d+ .* -1\.311 .*30\.5 at 10 g.*\ncertified",
    "histogram": r"quartiles: \[21\.\d 28\.\d 37\.\d\].*\ncertified",
    "known_mean": r"constraint: mean 2\.000.*without it: mean (?!2\.000).*\ncertified",
    "meta_analysis": r"draws +-0\.7\d \(-1\.[012]\d to -0\.[23]\d\).*-1\.06 to -0\.36.*\ncertified",
    "natural_limit": r"f\(0\) = (0\.[89]|1\.[01]).*\ncertified",
    "own_solver": r"newton +6 .*slsqp +[456] ",
    "next_season": r"warns: .*adjust.*deconvolve +0\.43.*adjust +0\.35.*pitches +0\.22\ncertified",
    "replicates": r"above 3: 1\d\.\d%.*\ncertified",
    "survey_weights": r"mean (0\.9|1\.0).*\ncertified",
    "unseen_species": r"would add 4[2-7]\.\d.*gives 45\.2.*\ncertified",
    "usual_intake": r"4,339 adults.*usual intake +16\.\d +[67]\.\d +[789]\.\d%.*\ncertified",
    "winners_curse": r"share at (2[6-9]|3[0-2])%.*effect of 1\.[678] .*\ncertified",
}


def run_example(name, monkeypatch, capsys, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    return capsys.readouterr().out


def assert_same_but_for_rounding(*texts):
    """The draws differ a little between processors."""
    words, numbers = ([f(r"\d[\d.]*\d|\d", t) for t in texts] for f in (re.split, re.findall))
    assert words[0] == words[1]
    assert list(map(float, numbers[0])) == pytest.approx(list(map(float, numbers[1])), rel=0.1)


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples" / "data", tmp_path / "examples" / "data")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_pages_run_without_a_warning_and_print_numbers(page, capsys, monkeypatch):
    monkeypatch.setattr("matplotlib.pyplot.show", lambda: None)  # which needs a screen
    names, fits = {}, set()
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(block, names)
        fits |= {each for each in names.values() if isinstance(each, dc.Fit)}
    assert any(type(each).__module__.startswith("deconv_cvx") for each in names.values())
    # A formulation that a page has changed is meant to show what is then left unproved.
    assert all(fit.certificate.certified for fit in fits if fit.solver != "formulation")
    printed = capsys.readouterr().out
    assert not re.search(r"\bnan\b|object at 0x", printed)
    for stated in re.findall(
        "```text\n(The true values.*?)```", page.read_text("utf-8"), re.DOTALL
    ):
        lines = printed.splitlines(keepends=True)[: stated.count("\n")]
        assert_same_but_for_rounding(*(" ".join(t.split()) for t in ("".join(lines), stated)))
    if page in JOBS:
        (stated,) = re.findall("^> (.*\n)", page.read_text("utf-8"), re.MULTILINE)
        assert_same_but_for_rounding(printed, stated)
        assert Path(f"{page.stem}.png").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_every_name_that_a_page_gives_exists(page):
    for name in re.findall(r"\bdc\.([\w.]*\w)", page.read_text("utf-8")):
        assert pkgutil.resolve_name(f"deconv_cvx.{name}") is not None


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_resolve(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_mathematics_is_typeset_in_a_way_that_markdown_keeps(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    formulas = re.findall(r"\$\$.*?\$\$|\$[^$\n]+\$", prose, re.DOTALL)
    assert [each for each in formulas if re.search(r"\\[^a-zA-Z]|\*|\||\}_", each)] == []
    for each in formulas:
        prose = prose.replace(each, "")
    assert re.findall(r".*(?:[$∫‖Σ√ᵢ]|'').*", prose) == []


@pytest.mark.filterwarnings("default::deconv_cvx.DataWarning")
@pytest.mark.parametrize("name", EXAMPLES)
def test_examples_run_with_a_kernels_arguments(name, monkeypatch, capsys):
    assert re.search(EXAMPLES[name], run_example(name, monkeypatch, capsys, *KERNEL), re.DOTALL)
    assert list(Path().glob("*.png"))


@pytest.mark.parametrize("arguments", [KERNEL, ["--f=kernel-1.json"], []])
def test_framingham_example_says_what_file_it_needs(arguments, monkeypatch, capsys):
    printed = run_example("framingham", monkeypatch, capsys, *arguments)
    assert printed.startswith("framingham.csv is not here")


def test_every_example_is_run():
    assert {path.stem for path in (ROOT / "examples").glob("*.py")} == {*EXAMPLES, "framingham"}


def test_framingham_example_gives_the_documented_figures(shared, monkeypatch, capsys):
    printed = run_example("framingham", monkeypatch, capsys, shared("data/framingham.csv"))
    ours = re.findall(r"ours +AD (\S+) +KS (\S+) \(mid-tie (\S+)\) +ISE (\S+)", printed)
    page = (ROOT / "docs" / "accuracy.md").read_text("utf-8")
    documented = re.findall(r"Ours \| (\S+) \| (\S+) \| (\S+) \| (\S+) \|", page)
    assert len(ours) == 2
    for got, stated in zip(ours, documented, strict=True):
        assert list(map(float, got)) == pytest.approx(list(map(float, stated)), rel=0.06)


@pytest.mark.parametrize("tool", ["pytest", "sphinx-build"])
def test_ci_runs_the_readmes_commands(tool):
    (command,) = re.findall(rf"^.*bin/{tool}.*$", PAGES[0].read_text("utf-8"), re.MULTILINE)
    assert command in (ROOT / ".ci" / "run").read_text("utf-8").splitlines()


def test_the_contributors_map_is_of_this_code():
    page = (ROOT / "docs" / "contributing.md").read_text("utf-8")
    assert re.findall(r"^\| `_(\w+)` \|", page, re.MULTILINE) == LAYERS
    paths = re.findall(r"`([\w/]+\.py)`", page)
    assert [
        p for p in paths if not any((at / p).exists() for at in (ROOT, ROOT / "deconv_cvx"))
    ] == []


def test_one_call_takes_the_steps_that_contributors_are_told_of(rng):
    page = (ROOT / "docs" / "contributing.md").read_text("utf-8")
    steps = re.findall(r"^\d+\. `([\w.]+)` \(`([\w/]+\.py)`\)", page, re.MULTILINE)
    called = {}

    def record(frame, event, _):
        code = frame.f_code
        called.setdefault((code.co_qualname, "/".join(Path(code.co_filename).parts[-2:])))

    sys.setprofile(record)
    try:
        dc.deconvolve(rng.normal(size=60), dc.ErrorSample(rng.normal(0, 0.3, 40)))
    finally:
        sys.setprofile(None)
    assert 10 <= len(steps) <= 14
    assert [step for step in called if step in steps] == steps


@pytest.mark.parametrize("module", [dc, dc.shapes, dc.constraints, dc.paper, dc.study])
def test_help_does_not_spell_out_array_types(module):
    texts = {name: pydoc.render_doc(getattr(module, name)) for name in module.__all__}
    assert [
        name for name, text in texts.items() if re.search(r"numpy\._typing|\.dtype\[", text)
    ] == []


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in dc.__all__ if f"`{name}" not in page] == []
