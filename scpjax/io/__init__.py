"""Problem files: SDPA, CBF and MPS."""

from scpjax.io.formats import read, write
from scpjax.io.text import FileFormatError

__all__ = ["FileFormatError", "read", "write"]
