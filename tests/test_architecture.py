import ast
from graphlib import TopologicalSorter

import pytest

from .helpers import ROOT

ALLOWED = {
    "core": {"core"},
    "io": {"core", "io", "errors", "settings"},
    "stages": {"core", "io", "stages", "errors", "settings", "checks", "engines.base"},
    "engines": {"core", "io", "engines", "errors", "settings"},
    "method": {"core", "io", "stages", "engines", "errors", "settings", "version"},
}


@pytest.mark.parametrize("package", ALLOWED)
def test_imports_point_one_way(package):
    for path in (ROOT / "sparsedepth_spark" / package).rglob("*.py"):
        to_top = len(path.relative_to(ROOT / "sparsedepth_spark").parts)
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == to_top:
                assert {node.module, node.module.split(".")[0]} & ALLOWED[package], path
            if isinstance(node, ast.Import | ast.ImportFrom) and path.parent.name != "spark":
                assert "pyspark" not in ast.unparse(node), path


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions, and those only for types, count too."""
    imports = {}
    for path in (ROOT / "sparsedepth_spark").rglob("*.py"):
        imports[path] = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                places = [base, *(base / alias.name for alias in node.names)]
                imports[path] |= {place.with_suffix(".py") for place in places}
    assert len(list(TopologicalSorter(imports).static_order())) >= len(imports) > 50
