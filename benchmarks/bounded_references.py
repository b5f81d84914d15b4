"""What the lower bound's two approximations stand for: simulated prices, and a particle filter.

Each takes a process of one draw. Neither uses the approximation that it is a check on.
"""

import numpy as np
from scipy.special import logsumexp

from atsm_bayes.backend.linalg.kernels import covariance_root


def simulated_yields(process, state, months, rng, pairs=50_000):
    """Yields from the mean discount over risk-neutral paths of the bounded rate, and their errors.

    The unbounded rate's discount has a known mean, and serves as a control variate.
    """
    pricing, motion = process.pricing, process.dynamics.under("risk-neutral")
    drift, transition, cov = (motion.arrays[x][0] for x in ("intercept", "transition", "shock_cov"))
    rates, root = pricing.affine_rate().beside(pricing.bound()), covariance_root(cov)
    states, sums, found = np.tile(state, (2, pairs, 1)), np.zeros((2, 2, pairs)), []
    for month in range(1, max(months) + 1):
        shadow, bound = np.moveaxis(rates.intercept[0] + states @ rates.slope[0].T, -1, 0)
        sums += np.array([pricing.short_rate_at(shadow[None], bound[None])[0], shadow]) / 1200
        shocks = rng.standard_normal(states.shape[1:]) @ root.T
        states = drift + states @ transition.T + np.array([shocks, -shocks])
        if month in months:
            bounded, control = np.exp(-sums).mean(axis=1)
            control -= np.exp(-month / 1200 * pricing.affine_yields([month]).at(state[None]).item())
            bounded -= control * np.cov(bounded, control)[0, 1] / max(control.var(), 1e-300)
            price = bounded.mean()
            found.append(
                1200 / month * np.array([-np.log(price), bounded.std() / price / pairs**0.5])
            )
    return np.array(found).T


def particle_filter(process, panel, rng, particles=4_000):
    """Each date's log density and filtered mean, by an auxiliary particle filter.

    Yields fix the state far more tightly than its dynamics do. So proposals come from the model
    linearised at the extended filter's mean, with heavier tails, and the weights correct for that.
    """
    arrays, rates = {k: x[0] for k, x in process.arrays.items()}, process.quoted(process.maturities)
    guides, size = process.filter(panel).mean, len(process.factors)
    values, jacobians = rates.at(guides)[0], rates.jacobian(guides)[0]
    priors, cov = np.tile(arrays["initial_mean"], (particles, 1)), arrays["initial_cov"]
    log_weights, densities, means = np.full(particles, -np.log(particles)), [], []
    for t, row in enumerate(panel.yields.to_numpy()):
        seen = ~np.isnan(row)
        slopes, errors = jacobians[t][seen], np.diag(arrays["error_sd"][seen] ** 2)
        surprises = (row - values[t])[seen] - (priors - guides[0, t]) @ slopes.T
        spread = slopes @ cov @ slopes.T + errors
        looks = _log_normal(surprises, spread)
        ahead = logsumexp(log_weights + looks)
        steps = (rng.random() + np.arange(particles)) / particles
        kept = np.searchsorted(np.exp(log_weights + looks - ahead).cumsum()[:-1], steps)
        gain = np.linalg.solve(spread, slopes @ cov).T
        proposal = cov - gain @ slopes @ cov
        wide = np.where(rng.random(particles) < 0.2, 2.0, 1.0)[:, None]
        noise = wide * rng.standard_normal((particles, size)) @ np.linalg.cholesky(proposal).T
        states = priors[kept] + surprises[kept] @ gain.T + noise
        log_weights = (
            _log_normal(states - priors[kept], cov)
            + _log_normal((row - rates.at(states[None])[0])[:, seen], errors)
            - np.logaddexp(
                np.log(0.8) + _log_normal(noise, proposal),
                np.log(0.2) + _log_normal(noise, 4 * proposal),
            )
            - looks[kept]
        )
        densities.append(ahead + logsumexp(log_weights) - np.log(particles))
        log_weights -= logsumexp(log_weights)
        means.append(np.exp(log_weights) @ states)
        priors, cov = arrays["intercept"] + states @ arrays["transition"].T, arrays["shock_cov"]
    return np.array(densities), np.array(means)


def _log_normal(deviations, cov):
    squares = (deviations @ np.linalg.inv(cov) * deviations).sum(axis=1)
    return -(np.linalg.slogdet(2 * np.pi * cov)[1] + squares) / 2
