"""Set the project up in .venv, then run something in it. This file needs only Python and pip.

python run.py fit            the main job: any `atsm` command and its options can follow
python run.py test           the tests: pytest's options can follow
python run.py tool NAME ...  any program of the environment, such as ruff or python
"""

from __future__ import annotations

import hashlib
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
BIN = VENV / ("Scripts" if os.name == "nt" else "bin")


def install(extras: str) -> None:
    """Skipped while pyproject.toml is as it was. uv also finds a Python that is new enough."""
    stamp = VENV / f"installed-{extras or 'plain'}"
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    if stamp.is_file() and stamp.read_text() == digest:
        return
    print("Installing into .venv. This happens once.", file=sys.stderr, flush=True)
    tools = ROOT / ".venv-tools"
    if not (tools / "uv").is_dir():
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
        subprocess.run([*pip, "--target", str(tools), "uv"], check=True)
    uv = [str(next(tools.glob("*/uv.exe" if os.name == "nt" else "bin/uv"))), "--quiet"]
    if not BIN.is_dir():
        subprocess.run([*uv, "venv", str(VENV)], check=True, cwd=ROOT)
    # Without compiled bytecode, importing PyMC can take three times as long.
    package = ["--compile-bytecode", "--editable", f".[{extras}]" if extras else "."]
    subprocess.run([*uv, "pip", "install", "--python", str(VENV), *package], check=True, cwd=ROOT)
    stamp.write_text(digest)


def main(arguments: list[str]) -> int:
    if not arguments or arguments == ["tool"]:
        print(__doc__)
        return 2
    command, *rest = arguments
    try:
        install("dev" if command in ("test", "tool") else "")
    except subprocess.CalledProcessError:
        print("Installing failed: see above. It needs Python 3.12 or later.", file=sys.stderr)
        return 1
    if command == "test":
        return subprocess.call([str(BIN / "pytest"), "-n", "2", *rest], cwd=ROOT)
    if command == "tool":
        return subprocess.call([str(BIN / rest[0]), *rest[1:]])
    return subprocess.call([str(BIN / "atsm"), *arguments])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
