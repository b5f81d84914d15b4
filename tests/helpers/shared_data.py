"""Real panels that sit beside the checkout and are no part of the project."""

from pathlib import Path

import pytest

FOLDER = Path(__file__).resolve().parents[3] / "shared" / "data"


def shared_file(name):
    """The path of a real data file. Skips the test where the file is absent."""
    path = FOLDER / name
    if not path.is_file():
        pytest.skip(f"needs ../shared/data/{name}, which is not distributed with the project")
    return path
