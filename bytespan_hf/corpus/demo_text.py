"""Real English and code that every Python has, for the demo and the examples."""

import ast
import sysconfig
from pathlib import Path
from pydoc_data.topics import topics

_DOCUMENTED = (ast.Module, ast.ClassDef, ast.FunctionDef, ast.AsyncFunctionDef)
# Tests, other people's packages and generated tables.
_LEFT_OUT = {"test", "tests", "idle_test", "site-packages", "dist-packages", "encodings", "lib2to3", "pydoc_data"}


def documentation_topics() -> list[str]:
    """The topics of `help()`, one document each: about 450 KB."""
    return list(dict.fromkeys(topics[name] for name in sorted(topics)))


def python_documentation() -> list[str]:
    """The help topics, then each standard-library module's docstrings as one document: about 2 MB."""
    return documentation_topics() + [text for file in _modules("*.py") if (text := _docstrings(file))]


def python_library() -> list[str]:
    """The help topics, then the source of each standard-library module as one document: about 10 MB."""
    sources = (file.read_bytes().decode(errors="ignore") for file in _modules("**/*.py"))
    return documentation_topics() + [source for source in sources if source]


def _modules(in_packages: str) -> list[Path]:
    library = Path(sysconfig.get_path("stdlib"))
    files = list(library.glob("*.py"))
    for folder in library.iterdir():
        if folder.is_dir() and folder.name not in _LEFT_OUT:
            files += folder.glob(in_packages)
    return sorted(file for file in files if _LEFT_OUT.isdisjoint(file.relative_to(library).parts))


def _docstrings(file: Path) -> str:
    # Parsed rather than imported: importing some modules opens a window or a browser.
    try:
        tree = ast.parse(file.read_bytes())
    except (OSError, SyntaxError, ValueError):
        return ""
    found = (ast.get_docstring(node) for node in ast.walk(tree) if isinstance(node, _DOCUMENTED))
    return "\n\n".join(filter(None, found)).encode(errors="ignore").decode()
