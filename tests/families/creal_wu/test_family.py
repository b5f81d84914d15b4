from itertools import pairwise

import numpy as np
import pytest
from scipy import stats

import atsm_bayes as ab
from atsm_bayes.backend.tape.entries import PythonEntry
from atsm_bayes.errors import DataError, SpecificationError
from atsm_bayes.families.creal_wu.ops import volatility_loadings
from tests.families.creal_wu.test_volatility_loadings import loadings as papers_loadings
from tests.helpers.creal_wu import MACRO, at_start, short_panel, simulate
from tests.helpers.shared_data import shared_file
from tests.helpers.support import numerical_gradient, panel_of, problem_of, quietly, us_panel

MODELS = [
    ("creal-wu-a0-3", {"macro": MACRO}),
    ("creal-wu-a1-3", {}),
    pytest.param(
        "creal-wu-a1-3",
        {"macro": MACRO, "spanned": True, "n_hidden": 1, "errors": "by-maturity"},
        marks=pytest.mark.slow,
    ),
    ("creal-wu-a2-3", {"exact": "principal-components"}),
    ("creal-wu-a3-3", {}),
    ("creal-wu-usv", {}),
]
each_model = pytest.mark.parametrize(("name", "settings"), MODELS)


@each_model
def test_gradient_jacobian_and_inverse_of_the_coordinates(name, settings):
    problem, free, _ = at_start(name, **settings)
    free = free + 0.02 * np.random.default_rng(0).standard_normal(problem.size)
    assert not any(isinstance(entry, PythonEntry) for entry in problem.posterior.tape.entries)
    expected = numerical_gradient(lambda x: problem.posterior(x)[0], free, 1e-4)
    np.testing.assert_allclose(problem.posterior(free)[1], expected, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(problem.unconstrain(problem.constrain(free)), free, atol=1e-7)
    stated = problem.tape([problem.space.constrain(problem.vector, problem.data)[2]])(free)
    found = np.linalg.slogdet(numerical_gradient(problem.constrain, free, 1e-4))[1]
    assert stated == pytest.approx(found, abs=1e-4)


@each_model
def test_the_filter_sums_to_the_likelihood(name, settings):
    problem, free, point = at_start(name, **settings)
    log_density = problem.process(point).filter(problem.family.panel).log_density[0]
    assert log_density[0] == 0
    assert log_density.sum() == pytest.approx(problem.log_terms(free)[1], rel=1e-9)


@each_model
def test_every_method_is_finite_at_prior_draws(name, settings):
    problem, rng = at_start(name, **settings)[0], np.random.default_rng(0)
    points, tries = problem.draw_prior(rng, 200)
    process = problem.process(points)
    short, long = process.pricing.yields([3, 120]).at(process.dynamics.draw_initial(rng)).T
    assert tries < 200 * 50
    assert 1 < np.median(short) < 7
    assert 0.3 < np.median(long - short) < 3
    for draw in range(3):
        one = process.take([draw])
        with quietly():
            panel, states = simulate(one, 30, rng)
            arrays = [*one.filter(panel), one.paths(panel, rng), one.draw_last(panel, rng)]
        assert all(np.isfinite(array).all() for array in arrays)
        np.testing.assert_allclose(arrays[2][0, :, 1:3], states[:, 1:3], atol=1e-6)


@pytest.mark.parametrize(("name", "settings"), MODELS[1:2] + MODELS[3:5])
def test_no_free_coordinates_break_positivity_or_feller(name, settings):
    problem, free, _ = at_start(name, **settings)
    spread = np.full(problem.size, 0.02)
    for parameter in ("delta_0", "nu_h_Q", "nu_h"):
        spread[problem.space.spans[parameter]] = 4.0
    cloud = free + spread * np.random.default_rng(0).standard_normal((100, problem.size))
    values = problem.values(problem.constrain(cloud))
    assert values["lowest_h"].min() > 0
    assert min(values["nu_h_Q"].min(), values["nu_h"].min()) > 1
    assert np.isfinite(problem.posterior.values(cloud)).all()


@pytest.mark.parametrize("settings", [{}, {"repeated_roots": (2,)}, {"n_volatility": 0}])
def test_the_papers_parameters_give_the_same_likelihood_by_its_own_equations(settings):
    problem, free, point = at_start("creal-wu-a1-3", **settings)
    v, k = problem.values(point), problem.family.n_spanned
    g, yields, exact, noisy = 3 - k, problem.family.yields, [0, 3, 5], [1, 2, 4]
    assert problem.family.portfolios.labels[:3] == ["m3", "m36", "m120"]
    Phi_g_Q = np.diag(v["Phi_g_Q"]) + np.eye(g, k=1) * ("repeated_roots" in settings)
    if k:  # The recursion takes decimals a month.
        roots = np.array([v["Sigma_0g"] / 1200, v["Sigma_ig"][0] / np.sqrt(1200)])
        model = {
            "delta_0": v["delta_0"] / 1200,
            "delta_1": np.r_[v["delta_1h"], np.ones(g)],
            "mu_h": np.zeros(1),
            "Phi_h": v["Phi_h_Q"],
            "Sigma_h": np.diag(v["Sigma_h"]) / 1200,
            "nu_h": v["nu_h_Q"],
            "mu_g": np.zeros(g),
            "Phi_g": Phi_g_Q,
            "Phi_gh": np.zeros((g, 1)),
            "Sigma_gh": v["Sigma_gh"],
            "Sigma_g": roots,
        }
        A, B = papers_loadings(model, problem.family.periods)
        A = 1200 * A
    else:
        b = (v["Phi_g_Q"] ** np.arange(120)[:, None]).cumsum(axis=0)
        convexity = np.r_[0, (((b @ v["Sigma_0g"]) ** 2).sum(axis=1) / 2400).cumsum()]
        n = problem.family.periods
        A, B = v["delta_0"] - convexity[n - 1] / n, b[n - 1] / n[:, None]
    x = np.linalg.solve(B[exact], (yields - A)[:, exact].T).T
    root = v["error_mix"] * v["error_sd"]
    errors = (yields - A - x @ B.T)[1:, noisy]
    total = stats.multivariate_normal.logpdf(errors, cov=root @ root.T).sum()
    total -= len(errors) * np.linalg.slogdet(B[exact])[1]
    for today, tomorrow in pairwise(x):
        mean, cov = v["mu_g"] + v["Phi_g"] @ today[k:], v["Sigma_0g"] @ v["Sigma_0g"].T
        if k:
            h, scale, shape = today[0], v["Sigma_h"][0], v["nu_h"][0]
            ahead = v["Phi_h"].item() * h
            total += stats.ncx2.logpdf(tomorrow[0], 2 * shape, 2 * ahead / scale, scale=scale / 2)
            mean += v["Phi_gh"][:, 0] * h + v["Sigma_gh"][:, 0] * (
                tomorrow[0] - scale * shape - ahead
            )
            cov = cov + h * v["Sigma_ig"][0] @ v["Sigma_ig"][0].T
        total += stats.multivariate_normal.logpdf(tomorrow[k:], mean, cov)
    assert problem.log_terms(free)[1] == pytest.approx(total, rel=1e-8)


@pytest.mark.parametrize("roots", ["phi-phi2-psi", "phi-psi-phi2", "psi-phi-phi2", "phi-phi2-phi4"])
def test_proposition_4_volatility_loadings_are_zero_in_the_general_recursion(roots):
    problem = problem_of(ab.model("creal-wu-usv", roots=roots), short_panel())
    process = problem.process(problem.draw_prior(np.random.default_rng(0), 1)[0])
    a, periods = {name: array[0] for name, array in process.arrays.items()}, np.arange(1, 361)

    def general(transition):
        first = (a[name] for name in ("rate_intercept", "rate_loadings", "intercept_q"))
        risks = (a[name] for name in ("base_cov", "cov_slopes", "exposure", "shape_q"))
        return volatility_loadings.run(
            *first, transition, *risks, np.zeros(1), a["intensity_q"], 1 / 1200, periods
        )

    intercepts, slopes = general(a["transition_q"])
    assert np.abs(slopes[:, 0]).max() < 1e-10
    np.testing.assert_allclose(intercepts, process.pricing.yields(periods).intercept[0], atol=1e-10)
    np.testing.assert_allclose(slopes, process.pricing.yields(periods).slope[0], atol=1e-10)
    uncancelled = a["transition_q"].copy()
    uncancelled[1:, 0] = 0
    assert np.abs(general(uncancelled)[1][:, 0]).max() > 1e-5


@pytest.mark.parametrize(("name", "settings"), MODELS[1:3] + MODELS[4:])
def test_simulated_steps_have_the_stated_moments(name, settings):
    problem, _, point = at_start(name, **settings)
    process, rng, paths = problem.process(point), np.random.default_rng(0), 20_000
    state = process.paths(problem.family.panel, None)[:, -1]
    steps = process.take(np.zeros(paths, int)).dynamics.step(np.repeat(state, paths, axis=0), rng)
    root = np.linalg.cholesky(process.dynamics.shock_cov(state)[0])
    standard = np.linalg.solve(root, (steps - process.dynamics.mean().at(state)).T)
    np.testing.assert_allclose(standard.mean(axis=1), 0, atol=0.03)
    np.testing.assert_allclose(np.cov(standard), np.eye(len(root)), atol=0.05)


def test_later_yields_that_imply_negative_volatility_can_still_be_forecast():
    problem, _, point = at_start("creal-wu-a1-3")
    process, rng = problem.process(point).take(np.zeros(500, int)), np.random.default_rng(0)
    later = us_panel("2005-01", "2012-07")
    states, log_density = process.take([0]).filter(later)
    assert states[0, -1, 0] < 0
    np.testing.assert_array_equal(np.isneginf(log_density[0]), states[0, :, 0] <= 0)
    assert not np.isnan(log_density).any()
    with pytest.warns(ab.AtsmWarning, match="negative volatility factor"):
        last = process.draw_last(later, rng)
    ahead = process.pricing.yields([120]).at(process.dynamics.step(last, rng))
    assert ahead.mean() == pytest.approx(later.yields[120].iloc[-1], abs=0.3)
    assert 0.03 < ahead.std() < 0.5


def test_gaps_in_noisy_yields_are_integrated_out():
    panel = short_panel()
    yields = panel.yields.to_numpy().copy()
    yields[5:40, 1], yields[30:50, 4], yields[60, [1, 2, 4]] = np.nan, np.nan, np.nan
    ragged, (full, free, point) = panel_of(yields, panel.maturities), at_start("creal-wu-a1-3")
    problem, process = problem_of(ab.model("creal-wu-a1-3"), ragged), full.process(point)
    errors = (
        panel.yields.to_numpy()
        - process.pricing.yields(process.maturities).at(process.paths(panel, None))[0]
    )
    (root,), lost = process.yield_block.measurement().error_root, 0.0
    for error, row in zip(errors[1:], yields[1:], strict=True):
        for sign, seen in ((1, [1, 2, 4]), (-1, [i for i in (1, 2, 4) if not np.isnan(row[i])])):
            if seen:
                cov = root[seen] @ root[seen].T
                lost += sign * stats.multivariate_normal.logpdf(error[seen], cov=cov)
    expected = full.log_terms(free)[1] - lost
    assert problem.log_terms(problem.unconstrain(point))[1] == pytest.approx(expected, rel=1e-9)
    assert process.filter(ragged).log_density.sum() == pytest.approx(expected, rel=1e-9)
    yields[7, 0] = np.nan
    with pytest.raises(DataError, match="prices exactly"):
        process.filter(panel_of(yields, panel.maturities))


def test_a_nearly_singular_error_covariance_cannot_raise_the_likelihood():
    problem, free, _ = at_start("creal-wu-a1-3")
    errors = np.array([label.startswith("error_") for label in problem.labels])
    wild = free + errors * np.random.default_rng(0).normal(0, 15, (2000, problem.size))
    # The start has the best covariance for slightly different errors, so it is near the top.
    assert np.nanmax(problem.log_terms(wild)[:, 1]) < problem.log_terms(free)[1] + 100


def test_a_grid_that_is_too_short_is_reported():
    problem, _, point = at_start("creal-wu-usv")
    assert problem.process(point).flaws(short_panel()) == []
    short = problem_of(ab.model("creal-wu-usv", grid_tail=1.0), short_panel()).process(point)
    assert "grid_tail" in short.flaws(short_panel())[0].text
    with pytest.warns(ab.AtsmWarning, match="edge of the quadrature grid"):
        short.filter(short_panel())


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("creal-wu-a1-3", {"n_volatility": 4}, "raise n_factors"),
        ("creal-wu-a3-3", {"n_hidden": 1}, "act through the Gaussian"),
        ("creal-wu-a1-3", {"repeated_roots": [3]}, "2 Gaussian roots"),
        ("creal-wu-a1-3", {"regions": "level"}, r"Did you mean '.level'"),
        ("creal-wu-a1-3", {"n_factors": 8, "n_volatility": 4}, "too many to search"),
        ("creal-wu-usv", {"grid_step": 0}, "from 0.1 to 1"),
    ],
)
def test_bad_settings_are_refused(name, settings, message):
    with pytest.raises(SpecificationError, match=message):
        ab.model(name, **settings)


def test_unsuitable_panels_are_refused():
    model, panel = ab.model("creal-wu-a1-3"), short_panel()
    yields = panel.yields.to_numpy()
    wide = np.repeat(yields, 3, axis=1) + np.random.default_rng(0).normal(
        0, 0.01, (len(yields), 18)
    )
    interpolated = np.column_stack([yields, (yields[:, 0] + yields[:, 5]) / 2])
    for bad, message in [
        (panel.select(maturities=[3, 24, 120]), "at least 4 maturities"),
        (panel.select(start="2007-01"), "at least 24 dates"),
        (panel_of(wide, range(3, 57, 3)), "errors='by-maturity'"),
        (panel_of(interpolated, [*panel.maturities, 84]), "exact combinations"),
    ]:
        with pytest.raises(DataError, match=message):
            problem_of(model, bad)


@pytest.mark.slow
def test_nuts_converges_on_the_papers_sample_and_survives_storage(tmp_path):
    panel = ab.read_yields(shared_file("creal_wu_2014_open_proxy.csv"))
    with pytest.warns(ab.AtsmWarning, match="lower bound"):
        fit = ab.model("creal-wu-a1-3").sample(panel, seed=1, progress=False)
    assert fit.converged
    assert fit.summary().loc["Phi_h_Q[h1, h1]", "mean"] == pytest.approx(0.9976, abs=0.001)
    fit.save(tmp_path / "fit.nc")
    assert ab.load(tmp_path / "fit.nc").forecast(3, seed=1).equals(fit.forecast(3, seed=1))
