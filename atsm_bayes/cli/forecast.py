"""`atsm forecast`: forecast densities from a saved fit."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from atsm_bayes.cli import choices
from atsm_bayes.cli.output import Overwrite, Seed, claim, say, write_csv, write_figure

if TYPE_CHECKING:
    import xarray as xr

    from atsm_bayes.fit import Fit

FORECAST_FILES = (
    *("forecast.csv", "forecast.png", "forecast_curve.png"),
    *("macro_forecast.csv", "macro_forecast.png"),
)
Horizon = Annotated[int, typer.Option(help="Periods of the data to forecast.")]


def write_forecast(fit: "Fit", draws: "xr.Dataset", out: Path) -> None:
    from atsm_bayes.analysis.bands import quantiles

    for variable, prefix in (("yields", ""), ("macro", "macro_")):
        if variable in draws:
            table = quantiles(draws[variable])
            table.insert(0, "date", draws["date"].sel(horizon=table.index.get_level_values(0)))
            write_csv(table, out / f"{prefix}forecast.csv")
            kind = f"{prefix}forecast".replace("_", "-")
            write_figure(fit.plot(kind, forecast=draws), out / f"{prefix}forecast.png")
    write_figure(fit.plot("forecast-curve", forecast=draws), out / "forecast_curve.png")


def forecast(
    fit: choices.FitFile,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also write tables and plots here.")
    ] = None,
    horizon: Horizon = 12,
    maturities: Annotated[
        str | None, typer.Option(metavar="LIST", help="In months. Those fitted, by default.")
    ] = None,
    seed: Seed = 1,
    overwrite: Overwrite = False,
) -> None:
    """Forecast yields, and any macro series, from a saved fit."""
    from atsm_bayes.analysis.bands import quantiles
    from atsm_bayes.fit import load

    loaded = load(choices.fit_path(fit))
    draws = loaded.forecast(horizon, choices.numbers("--maturities", maturities), seed=seed)
    if out is not None:
        claim(out, FORECAST_FILES, overwrite)
        write_forecast(loaded, draws, out)
    last = draws.isel(horizon=-1)
    say(f"Forecast for {str(last['date'].to_numpy())[:10]}, in percent a year")
    for variable in ("yields", "macro"):
        if variable in last:
            say(quantiles(last[variable]).to_string(float_format="{:.2f}".format))
    if out is not None:
        say(f"\nResults are in {out}")
