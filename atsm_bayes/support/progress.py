"""What is shown while a user waits: a progress bar, and a word on compiling."""

from collections.abc import Iterable
from functools import cache
from importlib.util import find_spec
from multiprocessing import parent_process

from rich.console import Console
from rich.progress import track


def _watched_console() -> Console | None:
    console = Console(stderr=True)
    # In a notebook with no widgets, rich gives a warning in place of a bar.
    visible = find_spec("ipywidgets") if console.is_jupyter else console.is_terminal
    return console if visible else None


@cache
def explain_compiling() -> None:
    """Say once why nothing seems to happen, if someone is there to see it."""
    if parent_process() is None and (console := _watched_console()):
        console.print(
            "Compiling numerical code for this computer, which can take a minute. It is kept, so "
            "later runs of this model start without this wait.",
            style="dim",
        )


def counted[Item](
    items: Iterable[Item], description: str, shown: bool, total: int | None = None
) -> Iterable[Item]:
    """`items`, with a bar if it is wanted and someone is there to see it."""
    if not (shown and (console := _watched_console())):
        return items
    return track(items, description, total, console=console, transient=True)
