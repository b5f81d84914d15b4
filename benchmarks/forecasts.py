"""Forecast densities out of sample in six markets, against the adaptive walk.

    python -m benchmarks.forecasts [--keep FOLDER] [--workers N] [--scheduler ADDRESS]

Samples expand, with a forecast from every month and a refit by NUTS every two years.
"""

import warnings

import pandas as pd

import atsm_bayes as ab
from atsm_bayes.evaluation.backtest_result import Backtest
from benchmarks import shared
from benchmarks.panels import USUAL, window

WALK, REFIT = "adaptive walk", 24
LONG = [12, 24, 36, 48, 60, 84, 120, 240]
# The first date, the first origin, and the maturities.
DESIGNS = {
    "US": ("1985", "2000-01", USUAL),
    "Germany": ("1985", "2000-01", [6, 12, 24, 36, 48, 60, 84, 120]),
    "Switzerland": (None, "2000-01", LONG),
    "Canada": (None, "2000-01", USUAL),
    "Japan": ("1987", "2000-01", LONG),
    "ECB": (None, "2010-01", [12, 24, 36, 48, 60, 72, 84, 120]),
}
MODELS = ("full", "gaussian")


def panel(market):
    start, _, maturities = DESIGNS[market]
    return window(market, start, None, maturities)


def refits(market):
    """The first and last origin that each fit serves."""
    origins = panel(market).select(DESIGNS[market][1]).dates[:-1].strftime("%Y-%m")
    return [(origins[i], origins[i : i + REFIT][-1]) for i in range(0, len(origins), REFIT)]


def one_window(job):
    name, market, first, last = job
    warnings.simplefilter("ignore", ab.AtsmWarning)
    result = ab.backtest(
        ab.model(name),
        panel(market),
        first_origin=first,
        last_origin=last,
        refit_every=REFIT,
        options={"chains": 2},
        executor=1,
        progress=False,
    )
    return result.scores, result.windows


def _joined(parts):
    scores, windows = (pd.concat(each) for each in zip(*parts, strict=True))
    return Backtest(scores[~scores.index.duplicated()], windows, None)


def _by_horizon(tables, model, text):
    return {
        market: ", ".join(text(row) for _, row in table.loc[model].iterrows())
        for market, table in tables.items()
    }


def _summary(results):
    tables = {market: x.table(by_maturity=False, against=WALK) for market, x in results.items()}
    for table in tables.values():
        table["gain"] = table["log_score"].sub(table.loc[WALK, "log_score"], level="horizon")
    columns = {
        "CRPS ratio": ("full", lambda row: f"{row['crps_ratio']:.3f}"),
        "p": ("full", lambda row: f"{row['crps_p']:.2f}"),
        "90% coverage": ("full", lambda row: f"{row['coverage']:.2f}"),
        "log score gain": ("full", lambda row: f"{row['gain']:.2f}"),
        "its p": ("full", lambda row: f"{row['log_score_p']:.2f}"),
        "`gaussian`'s CRPS ratio": ("gaussian", lambda row: f"{row['crps_ratio']:.2f}"),
    }
    summary = pd.DataFrame({name: _by_horizon(tables, *own) for name, own in columns.items()})
    ratios = pd.concat({market: table["crps_ratio"] for market, table in tables.items()})
    means = ratios.groupby(["model", "horizon"]).mean()
    for column, model, digits in (("CRPS ratio", "full", 3), (summary.columns[-1], "gaussian", 2)):
        summary.loc["Average", column] = ", ".join(f"{x:.{digits}f}" for x in means[model])
    return summary.fillna("").rename_axis("market")


def _by_maturity(results):
    rows = {}
    for market, result in results.items():
        ratios = result.table(against=WALK)["crps_ratio"].xs("full")
        rows[market] = {
            f"{maturity:g}": ", ".join(f"{x:.2f}" for x in own)
            for maturity, own in ratios.groupby("maturity")
            if maturity in (3, 6, 12, 24, 60, 120, 240)
        }
    table = pd.DataFrame(rows).T.fillna("")
    return table[sorted(table, key=float)].rename_axis("market")


def jobs():
    return [(name, market, *own) for name in MODELS for market in DESIGNS for own in refits(market)]


def tables(run):
    done = dict(zip(jobs(), run(one_window, jobs()), strict=True))
    results = {
        market: _joined([x for job, x in done.items() if job[1] == market]) for market in DESIGNS
    }
    yield "`full` against the adaptive walk, at 1, 6 and 12 months", _summary(results)
    yield "Its CRPS ratio by maturity in months, at 1, 6 and 12 months", _by_maturity(results)
    windows = pd.concat({market: result.windows for market, result in results.items()})
    status = pd.crosstab(windows.index.get_level_values("model"), windows["status"].to_numpy())
    yield "Refits", status.rename_axis("model")


if __name__ == "__main__":
    shared.main_of_jobs("forecasts")
