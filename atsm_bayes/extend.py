"""What a family of your own is written with.

Subclass `Family`, declare each unknown as a `Parameter`, build the likelihood from
`atsm_bayes.ops`, and pass the class and a prior to `atsm_bayes.model`.

Every output comes from `Family.process_arrays`, which gives these, in percent a year and per
period of the data. The state x has one element for each label in `coords["factor"]`.

| Arrays | Meaning |
|---|---|
| `rate_intercept`, `rate_loadings` | The short rate, as a function of x |
| `intercept`, `transition`, `shock_cov` | x' = intercept + transition x + N(0, shock_cov) |
| `intercept_q`, `transition_q` | The same under the risk-neutral measure |
| `initial_mean`, `initial_cov` | The law of x on the first date |
| `error_sd` | Of the measurement errors, one a maturity |
| `macro_intercept`, `macro_loadings` | Any macro series, as functions of x with no error |
"""

from atsm_bayes.families.base import Family
from atsm_bayes.inference.prior.parameters import Free, Parameter, triangular
from atsm_bayes.inference.prior.transforms import Ordered, Stable

__all__ = ["Family", "Free", "Ordered", "Parameter", "Stable", "triangular"]
