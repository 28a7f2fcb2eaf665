"""Imports run one way, and load no more than is needed."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# Each may import only those on the lines above it.
LAYERS = [
    {"errors", "subclassing", "docstrings", "summaries"},
    {"backend"},
    {"patterns", "files"},
    {"losses", "operators", "ranking", "holdout"},
    {"data"},
    {"storage.archive"},
    {"io", "storage.migrations"},
    {"solvers", "datasets"},
    {"completion", "implicit", "storage"},  # the parts of one model, which refer to each other
    {"applications", "tabular"},
    {"parallel"},
    {"cli", "sklearn"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
OPTIONAL = {"av", "cupy", "matplotlib", "mpi4py", "nvtx", "pandas", "polars", "pooch", "sklearn"}
SLOW = {"narwhals", "openpyxl", "xlsxwriter", "scipy.linalg", "scipy.sparse"}
FILES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
    for file in (ROOT / "gnlr").rglob("*.py")
}


def imported_by(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module in FILES:
            named = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in FILES else node.module for name in named)


IMPORTS = {module: set(imported_by(file)) for module, file in FILES.items()}


def layer_of(module):
    name = module.removeprefix("gnlr.")
    return name if name in DEPTH else name.split(".")[0]


def test_imports_go_down_the_layers():
    upward = {
        (module, imported)
        for module in IMPORTS.keys() - {"gnlr", "gnlr.__main__"}
        for imported in IMPORTS[module]
        if DEPTH[layer_of(imported)] > DEPTH[layer_of(module)]
    }
    assert upward == {
        ("gnlr.solvers", "gnlr.completion.vb.solver"),  # the catalogue lists every method
        ("gnlr.solvers", "gnlr.implicit.ials"),
        ("gnlr.completion.complete", "gnlr.parallel.communicator"),  # only if it is asked for
    }


def test_only_the_entrances_know_of_files_and_frames():
    entrances = "io", "cli", "sklearn", "datasets", "parallel"
    others = {
        module
        for module in IMPORTS.keys() - {"gnlr"}
        if layer_of(module) not in entrances and "io" in map(layer_of, IMPORTS[module])
    }
    assert others == {
        "gnlr.completion.inputs",
        "gnlr.applications.video.frames",
        "gnlr.tabular.imputation.checks",
        "gnlr.tabular.imputation.frames",
        "gnlr.tabular.imputation.panel",
    }


def test_no_modules_import_each_other_and_none_is_unused():
    order = list(graphlib.TopologicalSorter(IMPORTS).static_order())  # raises on a cycle
    unused = set(order).difference(*IMPORTS.values())
    entrances = {"gnlr.__main__"}
    assert {module for module in unused if FILES[module].name != "__init__.py"} == entrances


@pytest.mark.parametrize(
    "program",
    [
        "import gnlr",
        "from gnlr.cli import main; main(['--help'])",
        "from gnlr.cli import main; main(['fit', 'r.csv', '--rank', '1', '--device', 'cpu'])",
    ],
)
def test_no_optional_or_slow_package_is_loaded(program, tmp_path):
    (tmp_path / "r.csv").write_text("user,item,rating\n1,1,3\n1,2,4\n2,1,2\n2,2,2.5\n")
    script = f"import atexit, sys; atexit.register(lambda: print(*sys.modules)); {program}"
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    loaded = set(printed.splitlines()[-1].split())
    assert "gnlr.completion.complete" in loaded
    assert loaded & (OPTIONAL | SLOW | {"gnlr.parallel"}) == set()


@pytest.mark.parametrize("module", FILES)
def test_an_underscore_means_this_file_and_its_subclasses(module):
    nodes = list(ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))))
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    own = {node.attr for node in attributes if ast.unparse(node.value) in ("self", "super()")}
    own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    own |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    used = {node.attr for node in attributes} - own - {"_replace", "_asdict", "_fields", "_make"}
    used |= {
        alias.name for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names
    }
    assert [name for name in used if re.match("_[a-zA-Z]", name)] == []


def test_arrays_are_fitted_without_arrow():
    script = "import gnlr, sys; gnlr.complete([[1, 2], [2, 4]], 1); print('pyarrow' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"
