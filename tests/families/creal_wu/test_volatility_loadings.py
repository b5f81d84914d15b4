import numpy as np
import pytensor.tensor as pt
import pytest

from atsm_bayes.backend.tape import Tape
from atsm_bayes.families.creal_wu.ops import creal_wu_loadings, volatility_loadings
from tests.helpers.support import check_gradient

PERIODS = np.array([1, 2, 7, 20])


def general_model():
    """Two factors of each kind, in no special rotation, with shocks large enough to matter."""
    Sigma_h = np.array([[0.006, 0.001], [0.002, 0.008]])
    return {
        "delta_0": 0.002,
        "delta_1": np.array([1.0, -0.3, 1.0, 0.6]),
        "mu_h": np.array([0.003, 0.001]),
        "Phi_h": Sigma_h @ np.array([[0.8, 0.05], [0.1, 0.6]]) @ np.linalg.inv(Sigma_h),
        "Sigma_h": Sigma_h,
        "nu_h": np.array([1.2, 2.0]),
        "mu_g": np.array([0.001, -0.002]),
        "Phi_g": np.array([[0.85, 0.1], [-0.05, 0.5]]),
        "Phi_gh": np.array([[0.02, -0.03], [0.01, 0.04]]),
        "Sigma_gh": np.array([[-0.5, 0.2], [0.3, 0.1]]),
        "Sigma_g": np.array(
            [[[0.008, 0], [0.002, 0.005]], [[0.04, 0], [-0.02, 0.03]], [[0.02, 0], [0.01, 0.05]]]
        ),
    }


def loadings(model, periods=PERIODS):
    tape = Tape(pt.vector(shape=(1,)), creal_wu_loadings(periods, **model))
    return tape.split(tape(np.zeros(1)))


def test_bond_prices_match_simulation_of_the_papers_equations():
    m, rng, paths = general_model(), np.random.default_rng(0), 150_000
    start = np.array([0.04, 0.05, 0.01, -0.01])
    h, g = np.tile(start[:2], (paths, 1)), np.tile(start[2:], (paths, 1))
    intensity, rates = np.linalg.solve(m["Sigma_h"], m["Phi_h"]), []
    for _ in range(PERIODS[-1]):
        rates.append(m["delta_0"] + np.hstack([h, g]) @ m["delta_1"])
        counts = (h - m["mu_h"]) @ intensity.T
        w = rng.gamma(m["nu_h"] + rng.poisson(counts))
        surprise = (w - m["nu_h"] - counts) @ m["Sigma_h"].T
        g = m["mu_g"] + g @ m["Phi_g"].T + h @ m["Phi_gh"].T + surprise @ m["Sigma_gh"].T
        for level, root in zip([np.ones(paths), *h.T], m["Sigma_g"], strict=True):
            g += np.sqrt(level)[:, None] * rng.standard_normal((paths, 2)) @ root.T
        h = m["mu_h"] + w @ m["Sigma_h"].T
    total = np.cumsum(rates, axis=0)[PERIODS - 1]
    payoffs = np.exp(-total)
    error = payoffs.std(axis=1) / np.sqrt(paths) + 1e-12
    intercepts, slopes = loadings(m)
    prices = np.exp(-PERIODS * (intercepts + slopes @ start))
    assert (np.abs(prices - payoffs.mean(axis=1)) < 4 * error).all()
    # The test has power: a lognormal price, with no skewness, is far outside the band.
    lognormal = np.exp(total[-1].var() / 2 - total[-1].mean())
    assert abs(lognormal - prices[-1]) > 5 * error[-1]


def test_proposition_1_an_admissible_rotation_leaves_yields_unchanged():
    m, inv = general_model(), np.linalg.inv
    c_h, c_g = np.array([0.0004, 0.0002]), np.array([0.01, -0.02])
    C_hh, C_gh = np.array([[2.0, 0.0], [0.0, 0.5]]), np.array([[0.3, -1.0], [0.5, 0.2]])
    C_gg = np.array([[1.0, 0.4], [-0.7, 1.5]])
    C, c = np.block([[C_hh, np.zeros((2, 2))], [C_gh, C_gg]]), np.concatenate([c_h, c_g])
    Phi_g = C_gg @ m["Phi_g"] @ inv(C_gg)
    Phi_gh = (C_gh @ m["Phi_h"] - Phi_g @ C_gh + C_gg @ m["Phi_gh"]) @ inv(C_hh)
    h_drift = m["mu_h"] - m["Phi_h"] @ m["mu_h"] + m["Sigma_h"] @ m["nu_h"]
    covs = C_gg @ m["Sigma_g"] @ m["Sigma_g"].mT @ C_gg.T
    slopes = np.einsum("jab,ji->iab", covs[1:], inv(C_hh))
    rotated = {
        "delta_0": m["delta_0"] - m["delta_1"] @ inv(C) @ c,
        "delta_1": m["delta_1"] @ inv(C),
        "mu_h": c_h + C_hh @ m["mu_h"],
        "Phi_h": C_hh @ m["Phi_h"] @ inv(C_hh),
        "Sigma_h": C_hh @ m["Sigma_h"],
        "nu_h": m["nu_h"],
        "mu_g": c_g + C_gg @ m["mu_g"] - Phi_g @ c_g + C_gh @ h_drift - Phi_gh @ c_h,
        "Phi_g": Phi_g,
        "Phi_gh": Phi_gh,
        "Sigma_gh": (C_gh + C_gg @ m["Sigma_gh"]) @ inv(C_hh),
        "Sigma_g": np.linalg.cholesky([covs[0] - np.tensordot(c_h, slopes, 1), *slopes]),
    }
    (a, b), (a_rotated, b_rotated) = loadings(m), loadings(rotated)
    np.testing.assert_allclose(b_rotated @ C, b, atol=1e-12)
    np.testing.assert_allclose(a_rotated + b_rotated @ c, a, atol=1e-13)


def test_yields_are_minus_infinity_where_the_laplace_transform_does_not_exist():
    model = general_model() | {"delta_1": np.array([-60.0, 0.0, 1.0, 0.6])}
    intercepts, slopes = loadings(model)
    assert np.isfinite(intercepts[:2]).all()
    assert (intercepts[2:] == -np.inf).all()
    assert np.isfinite(slopes).all()


@pytest.mark.parametrize("k", [1, 3])
def test_the_adjoint_matches_finite_differences(k):
    rng = np.random.default_rng(k)
    shapes = [(), (3,), (3,), (3, 3), (3, 3), (k, 3, 3), (3, k), (k,), (k,), (k, k), ()]
    arrays = [rng.uniform(0.05, 0.3, shape) for shape in shapes]
    check_gradient(lambda *inputs: volatility_loadings(*inputs, PERIODS), arrays)


@pytest.mark.slow
def test_the_papers_form_is_differentiable():
    model = general_model()

    def yields(*arrays):
        return creal_wu_loadings(PERIODS, **dict(zip(model, arrays, strict=True)))

    check_gradient(yields, list(model.values()), step=1e-6)
