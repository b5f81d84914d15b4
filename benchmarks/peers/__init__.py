"""Scripts that time other libraries.

They run in an environment of their own, since pymc-extras pins other versions of PyMC and PyTensor.
It is made in .venv-peers on first use, unless ATSM_PEERS names another one's Python.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.shared import ROOT

PACKAGES = ["pymc-extras==0.15.1", "statsmodels==0.15.0", "nutpie==0.16.11", "numba"]
PACKAGES += ["dynamax==1.0.3", "nss-engine==2.5.1"]


def _python():
    if "ATSM_PEERS" in os.environ:
        return os.environ["ATSM_PEERS"]
    folder = ROOT / ".venv-peers"
    python = folder / ("Scripts" if sys.platform == "win32" else "bin") / "python"
    finished, wanted = folder / "installed", " ".join(PACKAGES)
    if not (finished.exists() and finished.read_text() == wanted):
        print(f"Installing {', '.join(PACKAGES)} in {folder}", flush=True)
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *PACKAGES], check=True)
        finished.write_text(wanted)
    return python


def ask(script, **arrays):
    """Run a script of this folder, which reads arrays from one file and writes to a second."""
    with tempfile.TemporaryDirectory() as folder:
        question, answer = Path(folder, "question.npz"), Path(folder, "answer.npz")
        np.savez(question, **arrays)
        command = [_python(), "-W", "ignore", Path(__file__).with_name(f"{script}.py")]
        subprocess.run([*command, question, answer], check=True)
        with np.load(answer) as stored:
            return dict(stored)
