"""The `scpjax` command."""

from scpjax.cli.command import main

__all__ = ["main"]
