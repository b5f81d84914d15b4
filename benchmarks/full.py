"""The model `full`: its premia beside published ones, and whether it converges on every panel.

    python -m benchmarks.full [--keep FOLDER] [--workers N] [--scheduler ADDRESS]

Every fit is by NUTS, with no options.
"""

import time
import warnings

import numpy as np
import pandas as pd

import atsm_bayes as ab
from benchmarks import premia, shared
from benchmarks.panels import USUAL, panel
from benchmarks.shared import shared_data

PAR, ANNUAL = {"yield_type": "par"}, {"compounding": "annual"}
# Whole files, with what must be said of them to read them.
FILES = {
    "us_liu_wu_monthly.csv": {},
    "us_gsw_zero_monthly.csv": {},
    "us_gsw_zero_monthly_average.csv": {"averaged": True},
    "us_gsw_zero_daily.csv": {},
    "us_h15_cmt_daily.csv": PAR,
    "us_h15_cmt_daily_to_2026.csv": PAR,
    "us_tips_zero_monthly.csv": {},
    "us_tips_zero_monthly_average.csv": {"averaged": True},
    "wu_xia_2016_forwards.csv": {"yield_type": "forward"},
    "chib_ergashev_2009.csv": PAR | {"averaged": True},
    "creal_wu_2014_open_proxy.csv": {},
    "lemke_2005.csv": {},
    "hlouskova_soegner_2015.csv": PAR,
    "de_bundesbank_zero_monthly.csv": ANNUAL,
    "ea_ecb_aaa_zero_daily.csv": {},
    "jp_mof_jgb_daily.csv": PAR,
    "ca_boc_zero_monthly.csv": {},
    "ch_snb_zero_monthly.csv": ANNUAL,
}
BUNDLED, BUNDLED_RECENT, HIGH = "Bundled US", "Bundled US, from 1990", "Germany, times four"
# Liu and Wu's yields from 1990: whether with surveys, and the maturities.
US = {
    "With the SPF": (True, USUAL),
    "Yields alone": (False, USUAL),
    "Yields alone, 120 maturities": (False, None),
    "Yields alone, 8 other maturities": (False, [1, 9, 18, 30, 48, 72, 96, 120]),
}


def data_of(name):
    if name in US:
        surveys = premia.bill_forecasts() if US[name][0] else None
        whole = ab.read_yields(shared_data("us_liu_wu_monthly.csv"), surveys=surveys)
        return whole.select("1990", maturities=US[name][1])
    if name == HIGH:  # It stands in for a market whose rates have been 10 to 40%.
        yields = 4 * panel("Bundesbank").select("1980", "2004").yields
        return ab.YieldPanel.from_frame(yields.add_prefix("m"), units="percent")
    if name in FILES:
        return ab.read_yields(shared_data(name), **FILES[name])
    return ab.datasets.us_treasury() if name == BUNDLED else panel("Bundled US")


def one_fit(name):
    warnings.simplefilter("ignore", ab.AtsmWarning)
    started = time.process_time()
    fit = ab.model("full").sample(data_of(name), seed=1, progress=False)
    seconds, summary = time.process_time() - started, fit.summary()
    errors = fit.fitted_yields()["yields"].mean(premia.SAMPLE).to_pandas() - fit.data.yields
    row = {
        "dates": len(fit.data.dates),
        "maturities": len(fit.data.maturities),
        "converged": "yes" if fit.converged else "**no**",
        "attempts": 1 + len(fit.details.get("earlier_attempts", ())),
        "R-hat": round(summary["r_hat"].max(), 3),
        "least ESS": round(summary["ess_bulk"].min()),
        "divergent": f"{float(fit.idata.sample_stats['diverging'].mean()):.2%}",
        "RMS error, bp": round(100 * np.sqrt(np.nanmean(errors**2)), 1),
        "CPU s": round(seconds),
    }
    return row, premia.median_premia(fit)[120]


def jobs():
    return [*US, BUNDLED_RECENT, BUNDLED, *FILES, HIGH]


def tables(run):
    done = dict(zip(jobs(), run(one_fit, jobs()), strict=True))
    others = {
        "Kim-Wright": premia.published(premia.BOARD)[120],
        "the New York Fed": premia.published(premia.NEW_YORK)[120],
        "yields alone": done["Yields alone"][1],
    }
    rows = {
        name: {
            other: "{RMS gap, bp} bp, {correlation:.2f}".format_map(
                premia.agreement(done[name][1], x)
            )
            for other, x in others.items()
        }
        for name in US
    }
    title = "The US 10-year premium from 1990: RMS gap and correlation"
    yield title, pd.DataFrame(rows).T.add_prefix("with ").rename_axis("`full`")
    table = pd.DataFrame({name: row for name, (row, _) in done.items()}).T
    yield "With no options", table.rename_axis("panel")


if __name__ == "__main__":
    shared.main_of_jobs("full")
