"""How variances follow squared shocks, as expected given the data, and Student's density.

The factors' covariance V moves as

    V' = V + (1 - persistence) (usual V - V) + response (S - V) + common news V

where S is the shock's expected square, and `news` is the mean squared standard shock, less one.
The errors' variances are a multiple of their usual ones, which moves likewise with no response of
its own: if each maturity had one, the model would give up fitting the most awkward.
"""

from typing import NamedTuple

import numpy as np

from atsm_bayes.backend.jit import borrowing, subkernel
from atsm_bayes.backend.lanes import NARROW, load_narrow, store
from atsm_bayes.backend.special import gamma_functions
from atsm_bayes.statespace.bounded.curve import add_to
from atsm_bayes.statespace.paired.moments import Motion, at, combination, dot, padded
from atsm_bayes.support.types import Array

#: The two Student scales.
FACTORS, ERRORS = 0, 1
#: The elements of `rule`.
PERSISTENCE, RESPONSE, COMMON, ERRORS_PERSISTENCE, ERRORS_COMMON = range(5)


class Surprise(NamedTuple):
    """Of the series that share a Student scale on one date."""

    weight: float  # the expected precision of that scale
    news: float


@subkernel
def student_constants(degrees: Array, most: int) -> Array:
    """By scale and number of series: the log normalising constant at unit variance, its slope."""
    table = np.zeros((degrees.size, most + 1, 2))
    for row, own in enumerate(degrees):
        for k in range(most + 1):
            table[row, k, 0] = -0.5 * k * np.log(2.0 * np.pi)
            if own < np.inf:
                base, more = gamma_functions(own / 2), gamma_functions((own + k) / 2)
                table[row, k, 0] += more[0] - base[0] - 0.5 * k * np.log(own / 2 - 1.0)
                table[row, k, 1] = 0.5 * (more[1] - base[1] - k / (own - 2.0))
    return table


@borrowing
def student_misfit(degrees: float, squares: float, k: float) -> float:
    """Minus twice the log density of k standard surprises, but for its constant."""
    return (degrees + k) * np.log1p(squares / (degrees - 2.0)) if degrees < np.inf else squares


@borrowing
def student_adjoint(
    degrees: float, squares: float, k: float, n_shocks: int, bar: Surprise
) -> tuple[float, float]:
    """The gradients in `squares` and `degrees`, of that log density and through `surprise`."""
    weight, news_bar = surprise(degrees, squares, k, n_shocks).weight, bar.news / n_shocks
    if degrees == np.inf:
        return news_bar - 0.5, 0.0
    weight_bar = (bar.weight + news_bar * squares) / (degrees - 2.0 + squares)
    tail = weight * squares / (degrees - 2.0) - np.log1p(squares / (degrees - 2.0))
    return weight * (news_bar - 0.5 - weight_bar), 0.5 * tail + weight_bar * (1.0 - weight)


@borrowing
def surprise(degrees: float, squares: float, k: float, n_shocks: int) -> Surprise:
    weight = (degrees + k) / (degrees - 2.0 + squares) if degrees < np.inf else 1.0
    return Surprise(weight, (weight * squares - k) / n_shocks)


@borrowing
def read_shock(
    m: int, law: Motion, moments: Array, intercept: Array, work: Array, out: Array
) -> None:
    """The shock's covariance and then its mean. `work` gets its covariance with the pair."""
    w = padded(2 * m)
    for j in range(m):
        out[m * m + j] = dot(law.reader, j * w, moments, 2 * m * w, w) - intercept[j]
        for lane in range(0, w, NARROW):
            store(work, j * w + lane, combination(moments, lane, w, 2 * m, law.reader, j * w))
        for k in range(m):
            if k <= j:
                out[j * m + k] = out[k * m + j] = dot(work, j * w, law.reader, k * w, w)


@borrowing
def next_covariance(
    m: int, rule: Array, usual: Array, shock: Array, seen: Surprise, covs: Array, now: int
) -> None:
    """It is written after today's, in `covs`."""
    persistence, response = rule[PERSISTENCE], rule[RESPONSE]
    kept = persistence - response + rule[COMMON] * seen.news
    for j in range(m):
        for k in range(m):
            square = shock[j * m + k] + seen.weight * shock[m * m + j] * shock[m * m + k]
            later = kept * at(covs, now + j * m + k) + (1.0 - persistence) * usual[j * m + k]
            covs[np.uint64(now + (m + j) * m + k)] = later + response * square


@borrowing
def next_covariance_adjoint(
    m: int,
    rule: Array,
    usual: Array,
    shock: Array,
    seen: Surprise,
    covs: Array,
    now: int,
    bars: tuple[Array, Array, Array, Array],
) -> Surprise:
    """The first of `bars` goes from the next covariance's to today's, and the second is set."""
    (cov_bar, shock_bar, usual_bar, rule_bar), weight_bar, along = bars, 0.0, 0.0
    persistence, response = rule[PERSISTENCE], rule[RESPONSE]
    for j in range(m):
        pull = 0.0
        for k in range(m):
            cell = j * m + k
            own, today = cov_bar[cell], at(covs, now + cell)
            pull += own * shock[m * m + k]
            along += own * today
            usual_bar[cell] += (1.0 - persistence) * own
            rule_bar[PERSISTENCE] += own * (today - usual[cell])
            rule_bar[RESPONSE] += own * (shock[cell] - today)
            shock_bar[cell] = response * own
            cov_bar[cell] = own * (persistence - response + rule[COMMON] * seen.news)
        shock_bar[m * m + j] = 2.0 * response * seen.weight * pull
        rule_bar[RESPONSE] += seen.weight * pull * shock[m * m + j]
        weight_bar += response * pull * shock[m * m + j]
    rule_bar[COMMON] += along * seen.news
    return Surprise(weight_bar, along * rule[COMMON])


@borrowing
def read_shock_adjoint(
    m: int,
    law: Motion,
    moments: Array,
    work: Array,
    shock_bar: Array,
    bar: Array,
    reader_bar: Array,
) -> None:
    """`work` is as `read_shock` left it, and is overwritten."""
    w = padded(2 * m)
    for lane in range(0, w, NARROW):
        mean = load_narrow(moments, 2 * m * w + lane)
        add_to(bar, 2 * m * w + lane, combination(law.reader, lane, w, m, shock_bar, m * m))
        for j in range(m):
            through_cov = 2.0 * combination(work, lane, w, m, shock_bar, j * m)
            add_to(reader_bar, j * w + lane, through_cov + mean * shock_bar[m * m + j])
        for j in range(m):
            store(work, j * w + lane, combination(law.reader, lane, w, m, shock_bar, j * m))
        for i in range(2 * m):
            row = load_narrow(bar, i * w + lane)
            for j in range(m):
                row = row + load_narrow(work, j * w + lane) * at(law.reader, j * w + i)
            store(bar, i * w + lane, row)


@borrowing
def next_multiple(rule: Array, today: float, news: float) -> float:
    """Of the errors' variances."""
    return 1.0 + rule[ERRORS_PERSISTENCE] * (today - 1.0) + rule[ERRORS_COMMON] * news * today


@borrowing
def next_multiple_adjoint(
    rule: Array, today: float, news: float, bar: float, rule_bar: Array
) -> tuple[float, float]:
    """The gradients in today's multiple and in the news."""
    rule_bar[ERRORS_PERSISTENCE] += bar * (today - 1.0)
    rule_bar[ERRORS_COMMON] += bar * news * today
    kept = rule[ERRORS_PERSISTENCE] + rule[ERRORS_COMMON] * news
    return bar * kept, bar * rule[ERRORS_COMMON] * today
