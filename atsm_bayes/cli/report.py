"""`atsm report`: the HTML page, from a saved fit."""

from pathlib import Path
from typing import Annotated

import typer

from atsm_bayes.cli import choices
from atsm_bayes.cli.forecast import Horizon
from atsm_bayes.cli.output import Overwrite, Seed, claim, say


def report(
    fit: choices.FitFile,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="By default, report.html beside the fit.")
    ] = None,
    title: Annotated[str | None, typer.Option(help="The page's heading.")] = None,
    horizon: Horizon = 12,
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Write one self-contained page about a saved fit."""
    import glob

    from atsm_bayes.api.model import load

    path = choices.fit_path(fit)
    loaded, out = load(path), out or path.parent / "report.html"
    if out.is_dir() or not out.suffix:
        out = out / "report.html"
    if out.exists() and out.samefile(path):
        raise typer.BadParameter("that is the fit itself: name an HTML file.", param_hint="--out")
    claim(out.parent, [glob.escape(out.name)], overwrite)
    loaded.report(out, title=title, horizon=horizon, seed=seed)
    say(f"The report is {out}")
