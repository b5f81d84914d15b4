"""Typical sizes, which let one prior serve any frequency, number of factors and macro units."""

from typing import NamedTuple

import numpy as np

from atsm_bayes.families.shared.exact.family import ExactlyPriced
from atsm_bayes.inference.prior.parameters import Parameter, triangular
from atsm_bayes.support.types import Array


class Scales(NamedTuple):
    """Each array runs over the macro series and then the latent factors."""

    shock: Array  # a period's
    transition: Array  # of a transition matrix less the identity
    price: Array  # of lambda
    price_slope: Array  # of Lambda's columns
    rate: Array  # of delta_1


def scales_of(family: ExactlyPriced) -> Scales:
    """docs/hamilton-wu.md sets these out."""
    years, rank, macro = family.years, np.arange(family.n_curve), np.ones(family.n_macro)
    speed = np.r_[0.3 * macro, np.where(rank, 0.8 * rank**1.6, 0.06)]
    shock = np.r_[0.6 * np.sqrt(years) * family.macro_sd, np.ones(family.n_curve)]
    return Scales(
        shock,
        years * np.sqrt(np.outer(speed, speed)) * shock[:, None] / shock,
        np.sqrt(years) * np.r_[macro, 2.0 ** rank.clip(0, 2)],
        years * np.sqrt(speed.clip(0.15)) / shock,
        np.sqrt(years) / shock,
    )


def macro_shocks(family: ExactlyPriced) -> Parameter:
    n = family.n_macro
    return Parameter(
        "Sigma_mm",
        ("series", "series_"),
        lower=np.where(np.eye(n), 0.0, -np.inf),
        pattern=triangular(n),
        unit=scales_of(family).shock[:n, None],
    )
