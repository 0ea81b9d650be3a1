"""Which module may import which."""

import ast
from collections import Counter
from graphlib import TopologicalSorter

from .helpers import ROOT

PACKAGE = ROOT / "sparsedepth_spark"
# From the bottom. A module is in the layer that names it most closely, and imports none above.
LAYERS = """
    version errors checks settings
    stats stats.model.basis stats.observations stats.depth.presence stats.kernels stats.model
    stats.predict stats.fit stats.diagnostics stats.depth stats.anomaly stats.monitoring
    stats.multivariate stats.classify stats.kinds
    io stored engines
    pipeline.block pipeline.ingest pipeline.fit pipeline.rank pipeline.outputs
    pipeline pipeline.measures pipeline.groups
    pipeline.verbs pipeline.dispatch pipeline.lookup pipeline.job
    report api study cli ml mlflow __main__ __init__
""".split()  # noqa: SIM905
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text())
    for path in PACKAGE.rglob("*.py")
}


def layer(module):
    own = [name for name in LAYERS if f"{module}.".startswith(f"{name}.")]
    return LAYERS.index(max(own, key=len))


def imports(module):
    """Those inside functions, and those only for types, count too."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = [*module.split(".")[: -node.level], *filter(None, [node.module])]
            for alias in node.names:
                places = [*base, alias.name], [*base, alias.name, "__init__"], base
                yield next(
                    name
                    for name in (*map(".".join, places), ".".join([*base, "__init__"]))
                    if name in TREES
                )


def test_imports_point_down_the_layers():
    assert {layer(module) for module in TREES} == set(range(len(LAYERS)))
    for module in TREES:
        assert [own for own in imports(module) if layer(own) > layer(module)] == [], module


def test_the_statistics_know_no_settings_and_only_the_spark_engine_knows_spark():
    for module, tree in TREES.items():
        if module.startswith("stats."):
            assert all(own.startswith("stats.") for own in imports(module)), module
        found = [n for n in ast.walk(tree) if isinstance(n, ast.Import | ast.ImportFrom)]
        if any("pyspark" in ast.unparse(node) for node in found):
            assert module.startswith("engines.spark.") or module == "ml"


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: set(imports(module)) for module in TREES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(TREES) > 50


def test_no_two_public_types_have_one_name():
    names = Counter(
        n.name for tree in TREES.values() for n in tree.body if isinstance(n, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1 and name[0] != "_"] == []


def test_nothing_branches_on_a_verbs_name():
    for module, tree in TREES.items():
        for text in (ast.unparse(n) for n in ast.walk(tree) if isinstance(n, ast.Compare)):
            assert not any(f"'{verb}'" in text for verb in ("run", "score", "predict")) or (
                "metadata" in text  # which settings a verb has
            ), module


def test_folders_are_small_enough_to_read():
    assert max(Counter(module.rpartition(".")[0] for module in TREES).values()) <= 16


def test_the_tests_mirror_the_package():
    folders = [
        {p.parent.name for p in at.glob("*/__init__.py")} for at in (PACKAGE, ROOT / "tests")
    ]
    assert folders[1] - {"docs", "lake"} == folders[0]
