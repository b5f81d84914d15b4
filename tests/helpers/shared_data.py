"""Real panels that are no part of the project: beside the checkout, or where ATSM_DATA says."""

import os
from pathlib import Path

import pytest

BESIDE = Path(__file__).resolve().parents[3] / "shared" / "data"


def shared_file(name):
    """The path of a real data file. Skips the test where the file is absent."""
    path = Path(os.environ.get("ATSM_DATA", BESIDE)) / name
    if not path.is_file():
        pytest.skip(f"needs {path}, which is not distributed: set ATSM_DATA to its folder")
    return path
