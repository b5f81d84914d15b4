"""Out-of-sample forecasts of Liu-Wu yields, from every month of 2000 to 2022.

The window, the models and their priors were fixed before any of these scores was seen.
"""

import pandas as pd

import atsm_bayes as ab
from benchmarks.panels import panel
from benchmarks.shared import main

DESIGN = {
    "first_origin": "2000-01",
    "last_origin": "2022-12",
    "window": 180,
    "seed": 1,
    "progress": False,
}
SHOWN = ["rmse", "crps", "log_score", "coverage", "rmse_ratio", "crps_ratio", "crps_p"]


def tables():
    data = panel("Liu-Wu")
    models = {
        "gaussian": ab.model("gaussian"),
        "mixture": ab.model("lemke-mixture-3", level_priced=True),
        "volatility": ab.model("creal-wu-a1-3"),
    }
    result = ab.backtest(models, data, method={"volatility": "ml"}, **DESIGN)
    yield "Averaged over eight maturities", result.table(by_maturity=False)[SHOWN].round(3)
    by_maturity = result.table().query("model in ('gaussian', 'pool') and maturity in (3, 24, 120)")
    yield "By maturity", by_maturity[["coverage", "crps_ratio", "crps_p"]].round(3)
    status = pd.crosstab(
        result.windows.index.get_level_values("model"), result.windows["status"].to_numpy()
    )
    yield "Refits", status.rename_axis("model")


if __name__ == "__main__":
    main("backtest", tables)
