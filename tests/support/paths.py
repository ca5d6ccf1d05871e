"""The repository's own files: where they are, and what its pages and modules hold."""

import ast
import gzip
import json
import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
# What earlier releases stored. These files are never made again.
FIXTURES = ROOT / "tests" / "compat" / "fixtures"


def corpus(name):
    """Documents that were taken from this project's own manual and source. They are frozen, so that no verdict changes
    with an edit to those, or with the release of Python."""
    return json.loads(gzip.decompress((ROOT / "tests" / "support" / "corpora" / f"{name}.json.gz").read_bytes()))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.DOTALL | re.MULTILINE)


def nodes_that_run(file):
    """A source file's syntax, without what only a type checker sees."""
    tree = ast.parse(file.read_bytes())
    tree.body = [node for node in tree.body if not ast.unparse(node).startswith("if TYPE_CHECKING")]
    return ast.walk(tree)
