"""The one layout of all tables."""

from __future__ import annotations

import io
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table


def format_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a table with right-aligned columns and a rule under its headings."""
    table = Table(
        box=box.Box("    \n    \n -  \n    \n    \n    \n    \n    \n", ascii=True),
        show_edge=False,
        padding=(0, 0, 0, 1),
    )
    for heading in headings:
        table.add_column(heading, justify="right")
    for row in rows:
        table.add_row(*map(str, row))
    # Wide enough never to cut a number, and with no markup, so that a group's name stays text.
    console = Console(
        file=(text := io.StringIO()), width=10_000, markup=False, emoji=False, highlight=False, color_system=None
    )
    console.print(table)
    return text.getvalue().rstrip("\n")
