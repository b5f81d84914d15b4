"""The default model's 10-year term premium beside the New York Fed's and Kim and Wright's."""

import numpy as np
import pandas as pd

import atsm_bayes as ab
from atsm_bayes.outputs.plots import style
from benchmarks.panels import panel
from benchmarks.shared import ROOT, main, shared_data

PUBLISHED = {
    "New York Fed (ACM)": "us_acm_term_premium_monthly.csv",
    "Kim-Wright": "us_kim_wright_term_premium_daily.csv",
}


def published(file):
    series = pd.read_csv(shared_data(file), index_col="date", parse_dates=True)
    return series.filter(regex="120$").iloc[:, 0].resample("ME").last()


def tables():
    rows = {}
    for start in ("1961", "1990"):
        fit = ab.model().sample(panel("Liu-Wu").select(start), seed=1, progress=False)
        draws = fit.term_premium(120)["term_premium"].isel(maturity=0)
        ours = draws.median(("chain", "draw")).to_series()
        for name, file in PUBLISHED.items():
            both = pd.concat([ours, published(file)], axis=1, join="inner").dropna()
            rows[f"from {start}", name] = {
                "months": len(both),
                "correlation": both.corr().iloc[0, 1],
                "of monthly changes": both.diff().corr().iloc[0, 1],
                "RMS gap": np.sqrt((both.diff(axis=1).iloc[:, 1] ** 2).mean()),
            }
    figure, (axes,) = style.new_figure()
    style.fan(axes, fit.data.dates, draws)
    for (name, file), colour in zip(PUBLISHED.items(), (style.ORANGE, style.GREEN), strict=True):
        axes.plot(published(file).reindex(fit.data.dates), color=colour, linewidth=1.1, label=name)
    style.label(
        axes,
        "The 10-year US term premium: the default model, and two published series",
        y=style.PERCENT,
    )
    style.legend(axes, ncols=3)
    (ROOT / "docs" / "premia.png").write_bytes(style.png(figure, dpi=110))
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["Liu-Wu yields", "against"])
    yield "The posterior median against published series", table.round(3)


if __name__ == "__main__":
    main("premia", tables)
