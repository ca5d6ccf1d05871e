"""Real English that every Python has, for the demo and the tests."""

import ast
import sysconfig
from pathlib import Path
from pydoc_data.topics import topics

_DOCUMENTED = (ast.Module, ast.ClassDef, ast.FunctionDef, ast.AsyncFunctionDef)
_NOT_PROSE = {"test", "tests", "idle_test", "site-packages", "dist-packages", "encodings", "lib2to3", "pydoc_data"}


def documentation_topics() -> list[str]:
    """The topics of `help()`, one document each: about 450 KB."""
    return list(dict.fromkeys(topics[name] for name in sorted(topics)))


def python_documentation() -> list[str]:
    """The help topics, then each standard-library module's docstrings as one document: about 2 MB."""
    library = Path(sysconfig.get_path("stdlib"))
    packages = [folder for folder in library.iterdir() if folder.is_dir() and folder.name not in _NOT_PROSE]
    files = [*library.glob("*.py"), *(file for package in packages for file in package.glob("*.py"))]
    return documentation_topics() + [text for file in sorted(files) if (text := _docstrings(file))]


def _docstrings(file: Path) -> str:
    # Parsed rather than imported: importing some modules opens a window or a browser.
    try:
        tree = ast.parse(file.read_bytes())
    except (OSError, SyntaxError, ValueError):
        return ""
    found = (ast.get_docstring(node) for node in ast.walk(tree) if isinstance(node, _DOCUMENTED))
    return "\n\n".join(filter(None, found)).encode(errors="ignore").decode()
