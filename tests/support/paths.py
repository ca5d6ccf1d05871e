"""The repository's own files: where they are, and what its pages and modules hold."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
# What earlier releases stored. These files are never made again.
FIXTURES = ROOT / "tests" / "compat" / "fixtures"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.DOTALL | re.MULTILINE)


def nodes_that_run(file):
    """A source file's syntax, without what only a type checker sees."""
    tree = ast.parse(file.read_bytes())
    tree.body = [node for node in tree.body if not ast.unparse(node).startswith("if TYPE_CHECKING")]
    return ast.walk(tree)
