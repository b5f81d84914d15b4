"""Where the hooks into numba fail, kernels are compiled plainly, with one notice."""

import json

import numpy as np
import pytest
from scipy import stats

from tests.helpers import children

NOTICE = "so it uses plain numba"
BREAK = """
import json, sys, warnings
import numpy as np

warnings.simplefilter("always")

def fail(*arguments, **options):
    raise RuntimeError("not on this platform")

match sys.argv[1]:
    case "import":
        sys.modules["atsm_bayes.backend.linking"] = None
        sys.modules["atsm_bayes.backend.fingerprint"] = None
    case "linking":
        from atsm_bayes.backend import linking
        linking._Library._share = fail
    case "linking of whole kernels":
        from atsm_bayes.backend import linking
        linking._WholeLibrary._optimize_final_module = fail
    case "decorating" | "loading" | "saving" as fault:
        from atsm_bayes.backend.cache import DiskCache
        method = {"decorating": "__init__", "loading": "load_overload", "saving": "save_overload"}
        setattr(DiskCache, method[fault], fail)
"""
FAULTS = ["import", "linking", "linking of whole kernels", "decorating", "loading", "saving"]
KERNELS = """
from atsm_bayes.backend.jit import count, kernel, subkernel, work_vector

@subkernel
def square(x):
    return x * x

@kernel
def squares(size, x):
    work, total = work_vector(size), 0.0
    for i in range(count(size)):
        work[i] = square(x[i])
        total += work[i]
    return total

@kernel
def faulty(x):
    import os

def cube(x):
    return x * square(x)
"""
CALLS = """
sys.path.insert(0, sys.argv[2])
from numba import float64
from atsm_bayes.backend.jit import c_function
import toys

try:
    toys.faulty(1.0)
except Exception as error:
    refusal = str(error)
total = toys.squares((0, 0, 0), np.array([1.0, 2.0, 3.0]))
print(json.dumps([total, c_function(toys.cube, float64(float64)).ctypes(3.0), refusal]))
"""
LIKELIHOOD = """
import pytensor.tensor as pt
from atsm_bayes import ops
from atsm_bayes.inference.density import Density

x, one = pt.vector(shape=(1,)), np.ones((1, 1))
system = [0.0], one, [0.25], [0.0], x[0] * one, one, [0.0], one / (1 - x[0] ** 2)
loglik = ops.kalman_loglik(np.array([[0.3], [-0.2], [0.9]]), *system)
print(float(Density.of(loglik, x).values(np.array([0.5]))))
"""


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["none", *FAULTS])
def test_kernels_give_their_values_and_only_a_failed_hook_is_noticed(fault, tmp_path):
    (tmp_path / "toys.py").write_text(KERNELS)
    cache = tmp_path / "cache"
    output, errors = children.run(BREAK + CALLS, fault, tmp_path, ATSM_CACHE_DIR=cache)
    total, cube, refusal = json.loads(output)
    assert (total, cube) == (14.0, 27.0)
    assert "IMPORT_NAME" in refusal  # A kernel's own fault is still raised.
    assert errors.count(NOTICE) == (fault != "none")
    assert bool(list(cache.rglob("*.kernel"))) == (fault == "none")


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["import", "linking of whole kernels"])
def test_a_likelihood_on_a_tape_is_right_without_the_hooks(fault, tmp_path):
    output, errors = children.run(BREAK + LIKELIHOOD, fault, ATSM_CACHE_DIR=tmp_path)
    lags = np.abs(np.subtract.outer(range(3), range(3)))
    law = stats.multivariate_normal(cov=0.5**lags / 0.75 + 0.25 * np.eye(3))
    assert float(output) == pytest.approx(law.logpdf([0.3, -0.2, 0.9]), rel=1e-12)
    assert errors.count(NOTICE) == 1
