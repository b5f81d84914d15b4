"""A progress bar for loops that run in Python."""

from collections.abc import Iterable
from importlib.util import find_spec

from rich.console import Console
from rich.progress import track


def counted[Item](
    items: Iterable[Item], description: str, shown: bool, total: int | None = None
) -> Iterable[Item]:
    """`items`, with a bar if it is wanted and someone is there to see it."""
    console = Console(stderr=True)
    # In a notebook with no widgets, rich gives a warning in place of a bar.
    visible = find_spec("ipywidgets") if console.is_jupyter else console.is_terminal
    if not (shown and visible):
        return items
    return track(items, description, total, console=console, transient=True)
