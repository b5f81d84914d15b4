"""Execute the notebooks, and store their outputs in place, small and with no trace of the machine.

Usage: python scripts/run_notebooks.py [NOTEBOOK ...]. With none named, it runs them all.
"""

import base64
import io
import re
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbformat import NotebookNode
from PIL import Image

NOTEBOOKS = sorted((Path(__file__).resolve().parents[1] / "notebooks").glob("*.ipynb"))

# Python puts a warning between the place that it points at and that place's line of code.
_WARNING = re.compile(r"^\S+:\d+: (\w*Warning: .*\n)(?:  .*\n)?", re.M)


def execute(path: Path) -> NotebookNode:
    """The notebook with fresh outputs. The files that it writes go to a temporary folder."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(
            notebook,
            timeout=900,
            record_timing=False,
            coalesce_streams=True,
            resources={"metadata": {"path": folder}},
        ).execute()
    notebook.metadata.language_info = {"name": "python"}
    for cell in notebook.cells:
        for output in cell.get("outputs", ()):
            if "text" in output:
                output.text = _WARNING.sub(r"\1", output.text)
            elif image := output.data.get("image/png"):
                output.data = {"image/png": _with_palette(image)}
    return notebook


def _with_palette(encoded: str) -> str:
    """A plot needs few colours, and with 256 it takes a third of the room."""
    smaller = io.BytesIO()
    with Image.open(io.BytesIO(base64.b64decode(encoded))) as image:
        image.convert("RGB").quantize(256).save(smaller, "png", optimize=True)
    return base64.b64encode(smaller.getvalue()).decode()


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or NOTEBOOKS):
        nbformat.write(execute(path), path)
        print(f"{path.name}: {path.stat().st_size // 1000} kB")
