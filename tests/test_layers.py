"""Imports run one way, down the layers."""

import ast
import graphlib
from pathlib import Path

import segfcm

PACKAGE = Path(segfcm.__file__).parent
# From the top. A module may import those after it, and those in its own folder.
LAYERS = """
    __main__ _napari _cli _web _run estimator _api _arguments _draw _synth _io _measure
    _batch _pipeline _predict _fit _result _model _choose _image_set _prepared _classify
    _settings _presets _steps _diagnostics _solver _networks _image _compile
    _threads _plugins _text
""".split()  # noqa: SIM905
SOURCES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
    if path.name != "__init__.py"
}


def imported(tree):
    """The package's modules that a module imports anywhere. A folder stands for all its files."""
    for node in ast.walk(tree):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            names = [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
        for name in (name.removeprefix("segfcm.") for name in names if "segfcm." in name):
            is_whole_folder = isinstance(node, ast.Import) or f"segfcm.{name}" != node.module
            yield from (
                module
                for module in SOURCES
                if module == name or (is_whole_folder and module.startswith(f"{name}."))
            )


IMPORTS = {module: set(imported(tree)) for module, tree in SOURCES.items()}


def depth(module):
    return LAYERS.index(module.split(".")[0])


def test_no_module_imports_a_layer_above_it():
    assert "_steps.filters.tv" in IMPORTS["_settings"], "a folder of plugins counts as imported"
    upward = [(a, b) for a, others in IMPORTS.items() for b in others if depth(b) < depth(a)]
    assert upward == []


def test_no_import_runs_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(SOURCES)


def test_only_the_plugin_loader_imports_by_a_string():
    def names(tree):
        return {getattr(node, "id", getattr(node, "attr", None)) for node in ast.walk(tree)}

    by_string = {"import_module", "__import__"}
    assert [module for module, tree in SOURCES.items() if names(tree) & by_string] == ["_plugins"]
