"""Hamilton and Wu's equations written out plainly, as a check on the library's own."""

import numpy as np
from scipy import stats


def chen_scott(yields, macro_states, a, b, exact, c, rho, sigma, sigma_e, first):
    """Equation (19), and appendices A and B, date by date from `first` on."""
    n, others = macro_states.shape[1], np.setdiff1d(np.arange(len(a)), exact)
    left = yields - a - macro_states @ b[:, :n].T
    latent = np.linalg.solve(b[exact, n:], left[:, exact].T).T
    states, shocked = np.hstack([macro_states, latent]), np.flatnonzero(sigma.any(axis=1))
    shocks = (states[first:] - c - states[first - 1 : -1] @ rho.T)[:, shocked]
    errors = (left - latent @ b[:, n:].T)[first:, others]
    total = stats.multivariate_normal.logpdf(shocks, cov=sigma[shocked] @ sigma[shocked].T).sum()
    total += np.nansum(stats.norm.logpdf(errors, scale=sigma_e))
    return total - len(shocks) * np.linalg.slogdet(b[exact, n:])[1]


def estimates(fit):
    return {name: array.to_numpy()[0, 0] for name, array in fit.idata.posterior.items()}
