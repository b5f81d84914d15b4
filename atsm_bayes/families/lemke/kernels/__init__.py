"""Kernels of the state space model whose shocks are a mixture of Gaussians.

y_t = obs_intercept + design x_t + N(0, diag(obs_var))
x_t = transition x_{t-1} + N(means[b], covs[b]), with probability exp(log_weights[b])
x_0 ~ N(start_mean, start_cov), on the date before the first
"""
