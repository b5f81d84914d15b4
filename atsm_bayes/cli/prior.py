"""`atsm prior`: what a prior says about yields, and a prior that says what the user believes."""

from pathlib import Path
from typing import Annotated

import typer

from atsm_bayes.cli import choices
from atsm_bayes.cli.output import Overwrite, Seed, claim, say, write_csv, write_figure
from atsm_bayes.cli.reading import Source, takes_panel
from atsm_bayes.errors import SpecificationError

_FILES = ("prior_summary.csv", "prior_surface.csv", "prior_curve.csv", "prior.png")


def _belief(text: str) -> typer.models.OptionInfo:
    return typer.Option(metavar="LOW,HIGH", help=text, rich_help_panel="Beliefs, as 90% ranges")


@takes_panel
def prior(
    source: Source,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also write tables and a plot here.")
    ] = None,
    model: choices.ModelName = "gaussian",
    prior: choices.PriorName = None,
    settings: choices.Settings = None,
    restrictions: choices.Restrictions = None,
    draws: Annotated[int, typer.Option(help="Samples to simulate.")] = 1000,
    mean_short_rate: Annotated[str | None, _belief("The long-run short rate, in percent.")] = None,
    mean_spread: Annotated[
        str | None, _belief("The long-run 10-year yield less that rate.")
    ] = None,
    half_life: Annotated[str | None, _belief("Of the most persistent factor, in years.")] = None,
    mean_inflation: Annotated[str | None, _belief("For real-nominal: long-run inflation.")] = None,
    mean_real_rate: Annotated[str | None, _belief("And the long-run real short rate.")] = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Simulate yields from a prior. Given beliefs, first write DIR/prior.toml to meet them."""
    chosen = choices.chosen_model(model, prior, settings, restrictions)
    data = choices.chosen_data(source)
    stated = {
        "mean_short_rate": mean_short_rate,
        "mean_spread": mean_spread,
        "half_life": half_life,
        "mean_inflation": mean_inflation,
        "mean_real_rate": mean_real_rate,
    }
    beliefs = {
        name: choices.numbers(f"--{name.replace('_', '-')}", text)
        for name, text in stated.items()
        if text is not None
    }
    if out is not None:
        claim(out, _FILES + ("prior.toml",) * bool(beliefs), overwrite)
    if beliefs:
        if out is None:
            raise SpecificationError("Beliefs give a prior file: say where it goes with --out DIR.")
        chosen.elicit(data, seed=seed, **beliefs).save(out / "prior.toml")
        chosen = choices.chosen_model(
            model, str((out / "prior.toml").resolve()), settings, restrictions
        )
    simulated = chosen.prior_predictive(data, draws=draws, seed=seed)
    say(simulated.summary().to_string(float_format="{:.2f}".format, na_rep=""))
    if out is not None:
        tables = simulated.summary(), simulated.surface(), simulated.mean_curve()
        for table, name in zip(tables, _FILES, strict=False):
            write_csv(table, out / name)
        write_figure(simulated.plot(), out / "prior.png")
        say(f"\nResults are in {out}")
