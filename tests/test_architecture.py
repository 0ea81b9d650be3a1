import ast

import pytest

from .helpers import ROOT

ALLOWED = {
    "core": {"core"},
    "io": {"core", "io", "errors", "settings"},
    "stages": {"core", "io", "stages", "errors", "settings", "engine"},
    "spark": {"io", "spark", "errors", "settings", "engine", "threads"},
}


@pytest.mark.parametrize("package", ALLOWED)
def test_imports_point_one_way(package):
    for path in (ROOT / "sparsedepth_spark" / package).rglob("*.py"):
        to_top = len(path.relative_to(ROOT / "sparsedepth_spark").parts)
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == to_top:
                assert node.module.split(".")[0] in ALLOWED[package], path
            if isinstance(node, ast.Import | ast.ImportFrom) and package != "spark":
                assert "pyspark" not in ast.unparse(node), path
