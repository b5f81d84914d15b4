"""Estimators. Each is a function of a Problem, a generator and keyword options, giving a Result."""

METHODS = {
    "ml": "atsm_bayes.estimators.ml:estimate",
    "mcse": None,
    "mcem": None,
    "gmm": None,
    "jsz": None,
    "acm": None,
}
