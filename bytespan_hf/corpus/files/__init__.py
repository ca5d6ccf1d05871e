"""The one reader of users' files: paths in, a `Source` out."""

from .source import read_files
from .streams import open_text

__all__ = ["open_text", "read_files"]
