"""Python programs run as child processes."""

import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parents[2]


@contextmanager
def running(script, *arguments, path=ROOT, before=None, **environment):
    """The child, which imports atsm_bayes from `path`. It does not outlive the block."""
    settings = os.environ | {"PYTHONPATH": path} | environment
    with subprocess.Popen(
        [sys.executable, "-P", "-c", script, *map(str, arguments)],
        env={name: str(value) for name, value in settings.items() if value is not None},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=before,
    ) as child:
        try:
            yield child
        finally:
            child.kill()


def finished(child):
    """What it printed, and what it warned of."""
    output, errors = child.communicate(timeout=900)
    assert child.returncode == 0, errors
    return output.strip(), errors


def run(script, *arguments, **options):
    with running(script, *arguments, **options) as child:
        return finished(child)
