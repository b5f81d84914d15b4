"""Figures. Each kind is a function of a Fit and keyword options, and none touches pyplot."""

PLOTS = {
    kind: f"atsm_bayes.outputs.plots.{location}"
    for kind, location in {
        "term-premium": "history:term_premium",
        "curve": "history:curve",
        "fitted": "history:fitted",
        "factors": "history:factors",
        "forecast": "forecast:over_time",
        "forecast-curve": "forecast:across_curve",
        "macro-forecast": "forecast:macro",
        "parameters": "parameters:prior_and_posterior",
        "checks": "checks:predictive_checks",
        "components": "components:components",
        "volatility": "volatility:volatility",
        "responses": "responses:responses",
    }.items()
}
