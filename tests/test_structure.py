import ast
import re

import pytest
from running import ROOT

PACKAGE = ROOT / "src" / "crownflow"
# A part imports only from the parts before it. The tree table is the type that they share.
ORDER = [
    *("errors", "files", "forking", "text", "usage"),
    *("config", "survey", "inventory.table", "layers", "inventory", "evaluation", "demo"),
    *("learning", "detectors", "filtering", "species", "report", "exporting", "planning"),
    *("inspection", "suggest", "comparison", "api", "cli", "__init__"),
]


def rank(module):
    return ORDER.index(module if module in ORDER else module.split(".")[0])


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield node.module or ""
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_run_one_way_and_the_library_knows_no_snakemake():
    wrong = []
    for path in PACKAGE.rglob("*.py"):
        own = ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
        for module in imports_of(path):
            package, _, inner = module.partition(".")
            if package == "snakemake" or (package == "crownflow" and inner and rank(inner) > rank(own)):
                wrong.append(f"{own} imports {module}")
    assert not wrong


@pytest.mark.parametrize("page", [ROOT / "README.md", *ROOT.glob("docs/**/*.md")], ids=lambda page: page.name)
def test_the_docs_link_to_files_that_exist(page):
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
