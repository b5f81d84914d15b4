"""Estimators. Each takes a Problem, a generator, `progress` and options, and gives a Result."""

METHODS = {
    "ml": "atsm_bayes.inference.estimators.ml:estimate",
    "mcse": None,
    "mcem": None,
    "gmm": None,
    "jsz": None,
    "acm": None,
}
