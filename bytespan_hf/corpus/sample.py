"""Programs that follow the earlier manual import the demo's text from here."""

from .demo_text import documentation_topics, python_documentation

__all__ = ["documentation_topics", "python_documentation"]
