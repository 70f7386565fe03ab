"""What people type and read: commands, progress, tables and plots."""

from .commands import main

__all__ = ["main"]
