"""A progress bar for loops that run in Python."""

from collections.abc import Iterable

from rich.console import Console
from rich.progress import track


def counted[Item](
    items: Iterable[Item], description: str, shown: bool, total: int | None = None
) -> Iterable[Item]:
    """`items`, with a bar if it is wanted and someone is there to see it."""
    console = Console(stderr=True)
    if not (shown and (console.is_terminal or console.is_jupyter)):
        return items
    return track(items, description, total, console=console, transient=True)
