"""The `sparkglm` command: fit, score and show."""

from sparkglm.cli.command import main

__all__ = ["main"]
