import numpy as np

from atsm_bayes.backend.jit import exact_kernel, kernel


def test_a_kernels_rounding_does_not_depend_on_which_was_compiled_first():
    offset = 0j  # A closure is not cached, so both are compiled here.

    def square(z):
        return z * z + offset

    fast, exact, z = kernel(square), exact_kernel(square), complex(np.pi, np.pi)
    assert abs(fast(z) - z * z) < 1e-14
    assert exact(z) == z * z
    assert "fmul reassoc" in fast.inspect_llvm(fast.signatures[0])
    assert "fmul reassoc" not in exact.inspect_llvm(exact.signatures[0])
