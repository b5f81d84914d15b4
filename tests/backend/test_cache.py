import importlib.util
import itertools
import os
import re
import shutil
import sys

import numpy as np
import pytensor.tensor as pt
import pytest
from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key

import atsm_bayes as ab
from atsm_bayes.backend.kernel_op import KernelOp
from atsm_bayes.backend.tape import Tape
from atsm_bayes.support.progress import explain_compiling
from tests.helpers import children

SOURCE = """
from atsm_bayes.backend.jit import kernel, subkernel

@subkernel
def _scaled(x):
    return 2 * x

@kernel
def outer(x):
    return _scaled(x) + 1
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Imports a kernel afresh, as a new process would, with the cache in tmp_path / "cache"."""
    monkeypatch.setenv("ATSM_CACHE_DIR", str(tmp_path / "cache"))

    def load(folder="install", source=SOURCE):
        (tmp_path / folder).mkdir(exist_ok=True)
        (file := tmp_path / folder / "toy_kernels.py").write_text(source)
        spec = importlib.util.spec_from_file_location("toy_kernels", file)
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        monkeypatch.setitem(sys.modules, "toy_kernels", module)
        return module.outer

    return load


def compiles(function, argument, expected):
    """Whether the call had to compile."""
    before = function.stats.cache_misses.total()
    assert function(argument) == expected
    return function.stats.cache_misses.total() > before


def test_the_cache_follows_the_source_and_not_its_place(load):
    assert compiles(load(), 1.5, 4.0)
    assert not compiles(load(), 1.5, 4.0)
    assert not compiles(load("moved"), 1.5, 4.0)
    assert compiles(load(), 1j, 1 + 2j)
    assert compiles(load("edited", SOURCE.replace("2 * x", "4 * x")), 1.5, 7.0)


@pytest.mark.parametrize("terminal", [True, False])
def test_a_user_at_a_terminal_is_told_once_what_the_first_wait_is_for(
    terminal, load, monkeypatch, capsys
):
    monkeypatch.setenv("TTY_COMPATIBLE", str(int(terminal)))
    for arguments, expected in (([1.5, 1j], terminal), ([1.5], False)):
        explain_compiling.cache_clear()
        for argument in arguments:
            load()(argument)
        assert capsys.readouterr().err.count("Compiling") == expected


@pytest.mark.parametrize(
    "damage",
    [lambda x: b"", lambda x: x[: len(x) // 2], lambda x: x[:900] + bytes(200) + x[1100:]],
    ids=["empty", "truncated", "overwritten"],
)
def test_a_damaged_file_is_compiled_again_and_replaced(damage, load, tmp_path):
    load()(1.5)
    for file in (tmp_path / "cache").rglob("*.kernel"):
        file.write_bytes(damage(file.read_bytes()))
    assert compiles(load(), 1.5, 4.0)
    assert not compiles(load(), 1.5, 4.0)


def test_a_folder_that_cannot_be_made_is_reported_once(load, tmp_path):
    (tmp_path / "cache").write_text("a file is in the way")
    with pytest.warns(ab.AtsmWarning, match="set ATSM_CACHE_DIR") as caught:
        assert load()(1.5) == load()(1.5) == 4.0
    assert len(caught) == 1


def test_processes_that_save_different_signatures_at_once_keep_them_apart(load, tmp_path):
    outer, kinds = load(), ["int8", "int16", "int32", "int64", "float32", "float64"]
    script = """
import sys, numpy, toy_kernels
for kind in sys.argv[1:]:
    assert toy_kernels.outer(numpy.dtype(kind).type(3)) == 7
"""
    path = f"{children.ROOT}{os.pathsep}{tmp_path / 'install'}"
    with (
        children.running(script, *kinds[:4], path=path) as first,
        children.running(script, *kinds[:1:-1], path=path) as second,
    ):
        children.finished(first), children.finished(second)
    assert not any(compiles(outer, np.dtype(kind).type(3), 7) for kind in kinds)


@pytest.mark.slow
def test_a_kernel_is_compiled_again_when_one_that_it_calls_has_changed(tmp_path):
    shutil.copytree(ab.__path__[0], tmp_path / "atsm_bayes")
    kernels = tmp_path / "atsm_bayes" / "backend"
    callee, caller = SOURCE.split("@kernel")
    (kernels / "caller.py").write_text(
        f"from atsm_bayes.backend.callee import _scaled, kernel\n@kernel{caller}"
    )
    for factor, expected in (("2", "3.0"), ("10", "11.0")):
        (kernels / "callee.py").write_text(callee.replace("2 * x", f"{factor} * x"))
        script = "from atsm_bayes.backend.caller import outer; print(outer(1.0))"
        assert children.run(script, path=tmp_path, ATSM_CACHE_DIR=tmp_path)[0] == expected


HELPERS = """
import numba, numpy as np
from collections import namedtuple
from numba.core import types
from numba.extending import intrinsic, register_jitable
from atsm_bayes.backend.jit import subkernel

FACTOR = {factor}
TABLE = np.array([1.0, {factor}])

@subkernel
def scaled(x):
    return {factor} * x

@numba.njit
def by_default(x, factor={factor}):
    return factor * x

@register_jitable
def jitable(x):
    return FACTOR * x

def _make(factor):
    return subkernel(lambda x: factor * x)

closed = _make({factor})

def stub(x): ...

@intrinsic
def emitted(typing_context):
    return types.float64(), lambda context, *_: context.get_constant(types.float64, FACTOR)

Pair = namedtuple("Pair", "factor other" if {factor} == 2 else "other factor")
"""
OVERLOADS = """
from numba.extending import overload
from toy_package.helpers import stub

overload(stub)(lambda x: lambda x: {factor} * x)
"""
USES = {
    "name": ("from toy_package.helpers import scaled", "scaled(x)"),
    "alias": ("from .helpers import (\n scaled as other)", "other(x)"),
    "module": ("from toy_package import helpers", "helpers.scaled(x)"),
    "dotted": ("import toy_package.helpers", "toy_package.helpers.scaled(x)"),
    "constant": ("from .helpers import FACTOR", "FACTOR * x"),
    "attribute": ("from . import helpers as h", "h.FACTOR * x"),
    "array": ("from .helpers import TABLE", "TABLE[1] * x"),
    "inner function": ("from .helpers import FACTOR", "(lambda y: FACTOR * y)(x)"),
    "default": ("from .helpers import by_default", "by_default(x)"),
    "jitable": ("from .helpers import jitable", "jitable(x)"),
    "closure": ("from .helpers import closed", "closed(x)"),
    "overload": ("from . import overloads\nfrom .helpers import stub", "stub(x)"),
    "intrinsic": ("from .helpers import emitted", "emitted() * x"),
    "class": ("from .helpers import Pair", "Pair(2.0, 5.0).factor * x"),
}


@pytest.fixture
def users_package(tmp_path, monkeypatch):
    """Writes a package of a user's own, and imports its kernel as a new process would."""
    monkeypatch.setenv("ATSM_CACHE_DIR", str(tmp_path / "cache"))
    installs = itertools.count()

    def forget():
        for name in [name for name in sys.modules if name.startswith("toy_package")]:
            del sys.modules[name]

    def install(imports, expression, factor):
        folder = tmp_path / f"install-{next(installs)}" / "toy_package"
        folder.mkdir(parents=True)
        caller = f"from atsm_bayes.backend.jit import kernel\n{imports}\n"
        caller += f"@kernel\ndef outer(x):\n    return {expression}\n"
        files = {"__init__": "", "helpers": HELPERS, "overloads": OVERLOADS, "caller": caller}
        for name, text in files.items():
            (folder / f"{name}.py").write_text(text.format(factor=factor))
        forget()
        monkeypatch.syspath_prepend(folder.parent)
        return importlib.import_module("toy_package.caller").outer

    yield install
    forget()


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_an_edit_is_noticed_however_the_kernel_reaches_it(use, users_package):
    assert compiles(users_package(*use, 2.0), 1.0, 2.0)
    assert not compiles(users_package(*use, 2.0), 1.0, 2.0)
    assert compiles(users_package(*use, 5.0), 1.0, 5.0)


def test_an_edit_to_what_a_kernel_does_not_use_compiles_nothing(load):
    load()(1.5)
    assert not compiles(load("edited", f"# A comment.\nUNUSED = 1\n{SOURCE}"), 1.5, 4.0)


def test_a_constant_that_changes_after_it_was_compiled_in_does_not_spoil_the_cache(load):
    source = "FACTOR = 2\n" + SOURCE.replace("2 * x", "FACTOR * x")
    source += "@kernel\ndef first(x):\n    return _scaled(x)\n"
    outer, module = load(source=source), sys.modules["toy_kernels"]
    module.first(1.5)
    module.FACTOR = 4
    assert outer(1.5) == 4.0  # Numba keeps the callee that it has compiled.
    assert load("edited", source.replace("FACTOR = 2", "FACTOR = 4"))(1.5) == 7.0


def test_pytensors_key_for_an_op_follows_what_its_kernel_uses(users_package):
    keys = []
    for factor in (2.0, 2.0, 5.0):
        op = KernelOp(users_package(*USES["module"], factor), "x() -> y()")
        keys.append(numba_funcify_and_cache_key(op, node=op(pt.scalar()).owner)[1])
    assert keys[0] == keys[1] != keys[2]


posix = pytest.mark.skipif(sys.platform == "win32", reason="It has no modes or owners.")


@posix
@pytest.mark.parametrize("change", ["others", "sticky", "group", "owner"])
@pytest.mark.parametrize("level", range(4), ids=["file", "folder", "cache", "parent"])
def test_nothing_is_loaded_from_where_another_user_can_write(level, change, load, tmp_path):
    load()(1.5)
    (file,) = (tmp_path / "cache").rglob("outer-*.kernel")
    path = [file, *file.parents][level]
    if change in ("group", "owner"):
        if os.geteuid() != 0:
            pytest.skip("Only root can give a file away.")
        os.chown(path, *((54321, -1) if change == "owner" else (-1, 54321)))
    path.chmod({"others": 0o707, "sticky": 0o1777, "group": 0o770, "owner": 0o755}[change])
    if change == "sticky" and level == 3:  # As /tmp is.
        assert not compiles(load(), 1.5, 4.0)
        return
    with pytest.warns(ab.AtsmWarning, match=f"{re.escape(str(path))}: .*ATSM_CACHE_DIR") as caught:
        assert compiles(load(), 1.5, 4.0)
    assert len(caught) == 1


@posix
def test_a_link_does_not_hide_a_folder_that_others_can_write_to(load, tmp_path):
    (tmp_path / "open" / "inner").mkdir(parents=True)
    (tmp_path / "cache").symlink_to(tmp_path / "open" / "inner")
    load()(1.5)
    assert not compiles(load(), 1.5, 4.0)
    (tmp_path / "open").chmod(0o777)
    with pytest.warns(ab.AtsmWarning, match="other users can write"):
        assert compiles(load(), 1.5, 4.0)


@posix
def test_the_cache_is_private_under_any_umask(load, tmp_path):
    outer, before = load(), os.umask(0)
    try:
        outer(1.5)
    finally:
        os.umask(before)
    made = [tmp_path / "cache", *(tmp_path / "cache").rglob("*")]
    assert {path.stat().st_mode & 0o777 for path in made} == {0o700, 0o600}


@posix
def test_pytensor_is_kept_out_of_a_folder_that_others_can_write_to(tmp_path):
    script = "import atsm_bayes, os; print(os.environ.get('PYTENSOR_FLAGS'))"
    places = {"HOME": tmp_path, "PYTENSOR_FLAGS": None, "PYTENSORRC": None}
    assert children.run(script, **places) == ("None", "")
    (tmp_path / ".pytensor").chmod(0o777)
    flags, errors = children.run(script, **places)
    assert "base_compiledir" in flags
    assert "other users can write" in errors


def test_large_models_of_different_sizes_do_not_share_an_entry():
    periods = np.array([1, 2, 12])
    for size in (9, 12, 10):
        roots, zeros = pt.vector(shape=(size,)), np.zeros(size)
        transition = np.eye(size) * roots
        slopes = ab.ops.gaussian_loadings(
            0.0, zeros + 1, zeros, transition, 0 * transition, periods
        )
        values = np.linspace(0.5, 0.9, size)
        expected = (1 - values ** periods[:, None]) / (1 - values) / periods[:, None]
        np.testing.assert_allclose(Tape(roots, [slopes[1]])(values), expected.ravel())
