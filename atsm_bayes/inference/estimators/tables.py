"""The tables that several estimators put in a fit's details."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from atsm_bayes.inference.optimise import Optimum
from atsm_bayes.inference.problem import Problem


def optima_table(problem: Problem, points: Any, **columns: Sequence[Any]) -> pd.DataFrame:
    """A row for each distinct optimum: these columns, and then its parameters."""
    numbers = pd.RangeIndex(1, len(points) + 1, name="optimum")
    parts = pd.DataFrame(columns, numbers), pd.DataFrame(points, numbers, problem.labels)
    return pd.concat(parts, axis=1)


def search_columns(optima: Sequence[Optimum]) -> dict[str, list[Any]]:
    """How many starts reached each, and whether it converged."""
    return {
        "starts": [optimum.hits for optimum in optima],
        "converged": [optimum.converged for optimum in optima],
    }


def chi_square_tests(tests: Mapping[str, tuple[float, int]], *, valid: bool = True) -> pd.DataFrame:
    """From each test's statistic and degrees of freedom. Unless `valid`, there are no p-values."""
    table = pd.DataFrame(list(tests.values()), pd.Index(tests, name="test"), ["statistic", "df"])
    table["p_value"] = stats.chi2.sf(table["statistic"], table["df"]) if valid else np.nan
    return table
