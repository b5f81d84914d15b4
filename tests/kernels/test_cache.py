import importlib.util
import os
import shutil
import sys

import numpy as np
import pytensor.tensor as pt
import pytest

import atsm_bayes as ab
from atsm_bayes.tape import Tape
from tests import children

SOURCE = """
from atsm_bayes.kernels.jit import kernel, subkernel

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


def test_a_kernel_is_compiled_again_when_one_that_it_calls_has_changed(tmp_path):
    shutil.copytree(ab.__path__[0], tmp_path / "atsm_bayes")
    kernels = tmp_path / "atsm_bayes" / "kernels"
    callee, caller = SOURCE.split("@kernel")
    (kernels / "caller.py").write_text(
        f"from atsm_bayes.kernels.callee import _scaled, kernel\n@kernel{caller}"
    )
    for factor, expected in (("2", "3.0"), ("10", "11.0")):
        (kernels / "callee.py").write_text(callee.replace("2 * x", f"{factor} * x"))
        script = "from atsm_bayes.kernels.caller import outer; print(outer(1.0))"
        assert children.run(script, path=tmp_path, ATSM_CACHE_DIR=tmp_path)[0] == expected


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
