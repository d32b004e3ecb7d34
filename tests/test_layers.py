"""Imports point one way, as docs/internals.md says."""

import ast
import graphlib
import importlib.util
import pathlib

import jaxfly

ROOT = pathlib.Path(jaxfly.__file__).parent
LAYERS = """_base _kernel _apply _cluster _measure _plan _fft _shard _operator
    _toolkit _bessel imaging bem plot _storage"""


def imports():
    """For each module but the top ones, the modules of the package that it imports anywhere."""
    paths = {
        ".".join(p.relative_to(ROOT.parent).with_suffix("").parts): p for p in ROOT.rglob("*.py")
    }
    found = {}
    for name, path in paths.items():
        found[name] = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                relative = "." * node.level + (node.module or "")
                base = importlib.util.resolve_name(relative, name.rpartition(".")[0])
                for alias in node.names:
                    options = f"{base}.{alias.name}", base, f"{base}.__init__"
                    found[name].add(next(v for v in options if v in paths))
    return {k: v for k, v in found.items() if k not in ("jaxfly.__init__", "jaxfly.__main__")}


def layer(module):
    return module.split(".")[1]


def test_imports_point_down_and_form_no_circle():
    order = LAYERS.split()
    for module, used in imports().items():
        assert all(order.index(layer(v)) <= order.index(layer(module)) for v in used), module
    assert list(graphlib.TopologicalSorter(imports()).static_order())


def test_other_kinds_of_operator_use_only_the_toolkit():
    for module, used in imports().items():
        if layer(module) in ("_bessel", "imaging", "bem"):
            assert set(map(layer, used)) <= {layer(module), "_toolkit"}, module
