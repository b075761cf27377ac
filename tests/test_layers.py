"""Imports run one way, down the layers."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import segfcm

PACKAGE = Path(segfcm.__file__).parent
# From the top. A module may import those after it, and those in its own folder.
LAYERS = """
    __main__ _napari _cli _paint _run estimator _api _pages _io _count _measure _batch _pipeline
    _scribbles _auto _model _chain _settings _steps _fcm _image _jit _threads _text
""".split()  # noqa: SIM905
SOURCES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text("utf-8")
    )
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def imported(tree):
    """The package's modules that a module imports anywhere."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("segfcm"):
            for alias in node.names:
                full = f"{node.module}.{alias.name}".removeprefix("segfcm.")
                yield full if full in SOURCES else full.rpartition(".")[0]


IMPORTS = {module: set(imported(tree)) - {""} for module, tree in SOURCES.items()}


def depth(module):
    return LAYERS.index(module if module in LAYERS else module.split(".")[0])


def test_no_module_imports_a_layer_above_it():
    assert "_auto.plan" in IMPORTS["_pipeline"]
    upward = [(a, b) for a, others in IMPORTS.items() for b in others if depth(b) < depth(a)]
    assert upward == []


def test_no_import_runs_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(SOURCES)


def test_the_command_starts_without_numpy():
    line = "import sys, segfcm._cli.app; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", line]).returncode == 0
