"""A tape as one op: the same values and gradients as the graph that it holds."""

import pickle
import subprocess
import sys

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph import rewrite_graph

import atsm_bayes as ab
from atsm_bayes.backend.tape import fusion, native  # noqa: F401
from atsm_bayes.backend.tape.op import Gradient, TapeOp, placeholder
from tests.helpers.support import numerical_gradient

PYTHON = pytensor.compile.Mode("py", "fast_run")
MATRIX, DATA = np.array([[0.3, -1.2], [0.7, 2.0]]), np.array([1.0, np.nan, 3.0])


def two_ops():
    a, m = placeholder("a", ()), placeholder("m", (2, 2))
    first = TapeOp("first", [a, m], [pt.exp(a) * m @ m, a**2])
    return first, TapeOp("second", [m], [ab.ops.invert(m)[1]], [DATA])


def expected(x):
    matrix = np.exp(x[0]) * np.linalg.matrix_power(x[1:].reshape(2, 2), 2)
    return np.linalg.slogdet(matrix)[1] + x[0] ** 2


def total_of(a, m, data):
    first, second = two_ops()
    matrix, square = first(a, m)
    return second(matrix, data) + square


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fused", "mode"), [(False, "FAST_COMPILE"), (True, PYTHON), (True, "NUMBA")]
)
def test_values_and_gradients_are_right_and_stale_data_are_refused(fused, mode):
    a, m, data = placeholder("a", ()), placeholder("m", (2, 2)), pt.vector("data")
    total = total_of(a, m, data)
    total = rewrite_graph(total, include=["canonicalize"]) if fused else total
    function = pytensor.function([a, m, data], [total, *pytensor.grad(total, [a, m])], mode=mode)
    value, *slopes = function(0.4, np.asfortranarray(MATRIX), DATA)
    x = np.r_[0.4, MATRIX.ravel()]
    assert value == pytest.approx(expected(x), rel=1e-12)
    found = np.r_[slopes[0], slopes[1].ravel()]
    np.testing.assert_allclose(found, numerical_gradient(expected, x), rtol=1e-7)
    tapes = [x.op for x in function.maker.fgraph.apply_nodes if isinstance(x.op, TapeOp)]
    assert (list(map(type, tapes)) == [Gradient]) == fused
    for other in (np.nan_to_num(DATA), DATA[:2]):
        with pytest.raises(ValueError, match="compile it again"):
            function(0.4, MATRIX, other)


@pytest.mark.slow
def test_numba_reads_a_scalar_from_python_and_raises_a_tapes_failure():
    a, inner = pt.scalar("a"), placeholder("inner", ())
    checked = TapeOp("checked", [inner], [pytensor.raise_op.Assert("too low")(inner, inner > 0)])
    function = pytensor.function([a], TapeOp("twice", [inner], [2 * inner])(checked(a)), "NUMBA")
    assert function(1.5) == 3.0
    with pytest.raises(AssertionError, match="too low"):
        function(-1.0)
    assert function(2.5) == 5.0


def test_an_op_that_has_run_can_be_pickled_however_deep_its_graph():
    x = y = placeholder("x", ())
    for _ in range(400):
        y = pt.tanh(y) + 0.5
    op = TapeOp("deep", [x], [y])
    assert op.run(0.2) == pickle.loads(pickle.dumps(op)).run(0.2)


CHILD = """
import sys, pytensor
from atsm_bayes.backend.tape import native
from atsm_bayes.backend.tape.op import TapeOp, placeholder
x, a = placeholder("x", ()), placeholder("a", ())
print(pytensor.function([a], TapeOp("times", [x], [float(sys.argv[1]) * x])(a), "NUMBA")(2.0))
"""


@pytest.mark.slow
def test_cached_code_runs_the_tape_of_the_process_that_loads_it(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTENSOR_FLAGS", f"base_compiledir={tmp_path}")
    files = []
    for factor in (3, 5):
        output = subprocess.check_output([sys.executable, "-c", CHILD, str(factor)], text=True)
        assert float(output) == 2 * factor
        files.append(sorted(tmp_path.rglob("*.nbc")))
    assert files[0]
    assert files[0] == files[1]
