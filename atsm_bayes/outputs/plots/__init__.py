"""Figures. Each kind is a function of FitOutputs and keyword options, and none touches pyplot."""

from typing import Any

from atsm_bayes.support.lookup import find_method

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
        "trace": "trace:trace",
        "checks": "checks:predictive_checks",
        "components": "components:components",
        "volatility": "volatility:volatility",
        "responses": "responses:responses",
        "expected-path": "short_rate:expected_path",
        "shadow-rate": "short_rate:shadow_rate",
        "liftoff": "short_rate:liftoff",
        "surveys": "short_rate:surveys",
        "breakeven": "inflation:breakeven",
        "yield-parts": "inflation:yield_parts",
        "real-yields": "inflation:real_yields",
        "inflation-forecast": "inflation:forecast",
        "loadings": "loadings:loadings",
        "shocks": "shocks:shocks",
        "surface": "surface:surface",
    }.items()
}


def draw(fit: Any, kind: str, **options: Any) -> Any:
    """The matplotlib figure of that kind."""
    return find_method("plot", PLOTS, kind, options)(fit, **options)
