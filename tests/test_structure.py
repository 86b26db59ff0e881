"""What import-linter's layers leave open: circles inside a package, and private names across files."""

import ast
from pathlib import Path

import networkx as nx

ROOT = Path(__file__).parents[1]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "rbsm_opt").rglob("*.py")
}
IMPORTS = [
    (importer, node.module, alias.name)
    for importer, path in FILES.items()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    if isinstance(node, ast.ImportFrom) and node.module in FILES
    for alias in node.names
]


def test_no_files_import_one_another_in_a_circle_even_for_annotations():
    graph = nx.DiGraph((one, f"{m}.{name}" if f"{m}.{name}" in FILES else m) for one, m, name in IMPORTS)
    assert graph.has_edge("rbsm_opt.policy.search", "rbsm_opt.policy.program")
    assert list(nx.simple_cycles(graph)) == []


def test_no_file_imports_a_private_name():
    assert [found for found in IMPORTS if found[2].startswith("_")] == []
