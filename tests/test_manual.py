"""Run the notebooks, and the examples of the README and the docs."""

import doctest
import inspect
import re
from collections import Counter
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pytest

import pftoolkit as pf
from helpers.project import ROOT
from pftoolkit.paper import reproduction
from pftoolkit.paper.runs import Replica

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
LONG_NOTEBOOKS = (
    "2_efficiency",
    "3_estimation",
    "4_open_questions",
    "5_when_is_circular_best",
    "6_realistic_study",
    "7_real_data",
    "8_recipes",
    "9_coherent",
    "10_known_sources",
    "11_planning",
    "12_survey",
)


def examples(page):
    """A page's Python blocks and `pftoolkit` commands, in order, as Python."""
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", page.read_text(), re.S):
        if language == "python":
            yield code
        else:
            for command in re.findall(r"^pftoolkit (search [^#\n]*)", code, re.M):
                yield f"from pftoolkit.cli import main\nassert main({command.split()}) == 0"


def notebooks():
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        marks = [pytest.mark.study] if path.stem in LONG_NOTEBOOKS else []
        yield pytest.param(path, marks=marks, id=path.stem)


@pytest.mark.parametrize("path", list(notebooks()))
def test_notebook_runs_and_was_committed_with_its_outputs(path, tmp_path, monkeypatch, request):
    if path.stem in LONG_NOTEBOOKS and not request.config.getoption("--full"):
        pytest.skip("a long study, which runs with --full")
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.delenv("MPLBACKEND", raising=False)

    def pictures(notebook):
        return sum(
            "image/png" in out.get("data", {})
            for cell in notebook.cells
            for out in cell.get("outputs", [])
        )

    committed = nbformat.read(path, 4)
    fresh = nbclient.execute(nbformat.read(path, 4), cwd=str(tmp_path), timeout=900)
    assert pictures(fresh) == pictures(committed) > 0


@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(examples(page))], ids=lambda page: page.stem
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(examples(page)), f"the examples of {page.name}", "exec"), {})
    plt.close("all")


def public_callables():
    found = {x: getattr(pf, x) for x in pf.__all__} | {
        f"plot.{x}": getattr(pf.plot, x) for x in pf.plot.__all__
    }
    found |= {
        x: getattr(pf.Observation, x) for x in ("contiguous", "from_timestamps", "from_segments")
    }
    found["at"] = pf.Observation.contiguous("H1", 1).at
    return {name: value for name, value in found.items() if callable(value)}


@pytest.mark.parametrize("name", public_callables())
def test_docstrings_give_every_parameter_and_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    function = public_callables()[name]
    text = inspect.getdoc(function)
    for parameter in inspect.signature(function).parameters.values():
        entry = re.search(rf"^    \**{parameter.name}: (.*(\n        .*)*)", text, re.M)
        assert entry and entry[1].endswith("."), parameter.name
        assert parameter.default is parameter.empty or "default" in entry[1], parameter.name
        assert parameter.annotation not in (Any, "Any", parameter.empty), parameter.name
    assert inspect.isclass(function) or "\nReturns:\n" in text
    assert len(str(inspect.signature(function))) < 900
    assert max(map(len, text.splitlines())) <= 88  # JupyterLab's tooltip would wrap a longer line
    example = doctest.DocTestParser().get_doctest(text, {"pf": pf, "np": np}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert attempted and not failed


def test_the_readmes_example_does_not_warn(tmp_path, monkeypatch, recwarn):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(examples(ROOT / "README.md")), {})
    # An old matplotlib has deprecations of its own, with a new pyparsing.
    assert [x.message for x in recwarn if "pyparsing" not in x.category.__module__] == []


def test_the_papers_page_draws_its_figures():
    def points(figure):
        return [x.get_offsets() for ax in figure.axes for x in ax.collections] + [
            line.get_xydata() for ax in figure.axes for line in ax.lines
        ]

    plt.close("all")
    exec("\n".join(examples(ROOT / "docs/paper.md")), {})
    drawn = [plt.figure(number) for number in plt.get_fignums()]
    written = dict(reproduction._figures(Replica.run(seed=1)))
    for name, figure in zip(["figure1", "figure3"], drawn, strict=False):
        for ours, theirs in zip(points(figure), points(written[name]), strict=True):
            assert np.array_equal(ours, theirs)
    assert "45" in written["figure3"].get_suptitle() and "= 4$" in written["figure3"].get_suptitle()
    plt.close("all")


def test_the_readme_and_the_papers_page_agree_with_the_table_of_claims():
    verdicts = Counter(re.findall(r",(\w+)$", (ROOT / "figures/claims.csv").read_text(), re.M)[1:])
    assert verdicts == {"supported": 26, "undecided": 1, "contradicted": 4}
    assert re.search(r"31 rows.*four say", (ROOT / "README.md").read_text())
    assert "26 are supported, one is undecided and four are" in (ROOT / "docs/paper.md").read_text()


def test_every_public_name_has_an_example():
    code = "\n".join(block for page in PAGES for block in examples(page))
    names = [
        *(x for x in pf.__all__ if x != "__version__"),
        *(f"plot.{x}" for x in pf.plot.__all__),
    ]
    assert [name for name in names if not re.search(rf"pf\.{name}\b", code)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^   ([\w.]+)$", (ROOT / "docs/api.md").read_text(), re.M)
    public = [*pf.__all__, *(f"plot.{x}" for x in pf.plot.__all__)]
    assert sorted([*listed, "__version__", "plot"]) == sorted(public)


def test_sections_that_the_code_cites_exist():
    cited = set()
    for path in ROOT.glob("pftoolkit/**/*.py"):
        cited |= set(re.findall(r'"([^"\n]+)" in\s(docs/[\w-]+\.md)', path.read_text()))
    assert len(cited) > 5
    assert [x for x in cited if f"# {x[0]}\n" not in (ROOT / x[1]).read_text()] == []


def test_the_code_map_names_files_that_exist():
    text = (ROOT / "docs/code-map.md").read_text()
    paths = re.findall(r"`(\w+/[\w./]*)`", text)
    assert len(paths) > 20
    missing = [
        x for x in paths if not (ROOT / "pftoolkit" / x).exists() and not (ROOT / x).exists()
    ]
    assert missing == []
