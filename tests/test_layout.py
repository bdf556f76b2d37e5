"""The package's shape: which way its imports point, and what may know of what."""

import ast
import re
from collections import Counter

from helpers.project import ROOT

PACKAGE = ROOT / "pftoolkit"
SOURCES = sorted(PACKAGE.rglob("*.py"))
TESTS = sorted((ROOT / "tests").rglob("*.py"))
# Within each of these packages, imports point to the left. Names that "|" joins never import each
# other. "*" stands for the files that are not named.
LAYERS = {
    "": "version support data methods montecarlo|searches plot paper commands * __main__",
    "support": "numerics checks execution storage tables",
    "data": "observation geometry sft noise ephemerides",
    "montecarlo": "* analysis",
    "searches": "banks engine * planning|followup posteriors|surveys injections campaign",
    "searches.engine": "protocol summation power|coherent engine sweep",
    "searches.followup": "statistics fitting judging *",
    "searches.surveys": "atlas jobs survey_store runner outliers followed * course survey",
    "searches.posteriors": "priors integration likelihoods summaries posterior",
}
# The code that is for one kind of data by its nature, and the kind that it may import.
FOR_ONE_KIND = {"searches/followup/": "coherent", "searches/estimation.py": "power"}


def imports(path):
    """Each name that a file imports, as a list of its parts."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (f"{prefix}{each.name}".split(".") for each in node.names)


def may_import(order, importer, imported):
    rank = {name: i for i, layer in enumerate(order.split()) for name in layer.split("|")}
    importer, imported = (name if name in rank else "*" for name in (importer, imported))
    return importer == imported or rank[imported] < rank[importer]


def test_imports_point_one_way_and_the_two_halves_never_meet():
    for path in SOURCES:
        own = list(path.relative_to(PACKAGE).with_suffix("").parts)
        for other in (rest for top, *rest in imports(path) if top == "pftoolkit"):
            for package, order in LAYERS.items():
                within = package.split(".") if package else []
                n = len(within)
                if own[:n] == other[:n] == within and other[n:]:
                    assert may_import(order, own[n], other[n]), (path, other)


def test_the_package_never_imports_lalsuite():
    assert [path for path in SOURCES if any(x[0].startswith("lal") for x in imports(path))] == []


def test_two_files_hold_all_that_is_internal_to_numba():
    def is_internal(name):
        return name[0] == "llvmlite" or (name[0] == "numba" and name[1:2] in (["core"], ["np"]))

    users = {path.name for path in SOURCES if any(map(is_internal, imports(path)))}
    assert users == {"jit.py", "formulas.py"}


def test_nothing_outside_the_engine_knows_which_kind_of_data_it_has():
    for path in SOURCES:
        name = path.relative_to(PACKAGE).as_posix()
        if name.startswith("searches/engine/"):
            continue
        text = path.read_text()
        allowed = {kind for place, kind in FOR_ONE_KIND.items() if name.startswith(place)}
        assert set(re.findall(r"searches\.engine\.(power|coherent)\b", text)) <= allowed, name
        assert name.startswith("methods/") or "data_kind" not in text, name
        assert not re.search(r" in \S*kind\.settings", text), name


def test_each_file_has_its_own_name():
    counts = Counter(path.name for path in SOURCES)
    assert [name for name, count in counts.items() if count > 1] == ["__init__.py"]


def test_the_files_that_the_source_and_the_manual_name_exist():
    existing = [path.as_posix() for path in SOURCES + TESTS]
    texts = [path.read_text() for path in [*SOURCES, *TESTS, *ROOT.glob("docs/*.md")]]
    named = {name for text in texts for name in re.findall(r"`([\w/]+\.py)`", text)}
    assert len(named) > 50
    assert [name for name in named if not any(x.endswith(f"/{name}") for x in existing)] == []


def test_the_tests_mirror_the_package_and_share_only_their_helpers():
    for path in (ROOT / "tests").rglob("test_*.py"):
        assert (PACKAGE / path.parent.relative_to(ROOT / "tests")).is_dir(), path
        assert not [x for x in imports(path) if x[0].startswith(("test_", "benchmarks"))], path
