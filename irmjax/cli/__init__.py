"""The `irmjax` command."""

from irmjax.cli.main import main

__all__ = ["main"]
