"""dynamax's extended Kalman filter on bounded yields: its likelihood, and the seconds it takes."""

import sys
import timeit
from time import process_time

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter
from jax.scipy.stats import norm

jax.config.update("jax_enable_x64", True)


def main(question, answer):
    y, weights, *arrays = map(jnp.asarray, np.load(question).values())

    def loglik(arrays, iterations):
        level, design, gap, gap_design, sd, variances, drift, transition, cov, mean, first = arrays

        def yields(state):
            z = (gap + gap_design @ state) / sd
            return level + design @ state + weights @ (sd * (z * norm.cdf(z) + norm.pdf(z)))

        model = ParamsNLGSSM(
            mean, first, lambda state: drift + transition @ state, cov, yields, jnp.diag(variances)
        )
        found = extended_kalman_filter(model, y, num_iter=iterations, output_fields=[])
        return found.marginal_loglik

    both, results = jax.jit(jax.value_and_grad(loglik), static_argnums=1), {}
    for iterations in (1, 3):

        def call(iterations=iterations):
            return jax.block_until_ready(both(arrays, iterations))[0]

        value = float(call())
        seconds = min(timeit.repeat(call, timer=process_time, number=10, repeat=9)) / 10
        results[str(iterations)] = value, seconds
    np.savez(answer, **results)


if __name__ == "__main__":
    main(*sys.argv[1:])
