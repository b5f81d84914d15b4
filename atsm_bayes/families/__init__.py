"""Model families, one folder each. None imports another: see docs/architecture.md."""

from importlib import import_module

from atsm_bayes.errors import unknown_name
from atsm_bayes.families.base import FAMILIES, Family

__all__ = ["BUILT_IN", "FAMILIES", "Family", "built_in_family", "find_family"]

#: The class of each family, which is imported only when it is asked for.
BUILT_IN = {
    "acm": "acm.family:Acm",
    "ang-piazzesi": "ang_piazzesi.family:AngPiazzesi",
    "chib-ergashev": "chib_ergashev.family:ChibErgashev",
    "creal-wu": "creal_wu.spanned:Spanned",
    "creal-wu-usv": "creal_wu.unspanned:Unspanned",
    "gaussian": "gaussian.family:Gaussian",
    "hamilton-wu": "hamilton_wu.family:HamiltonWu",
    "hlouskova-soegner": "hlouskova_soegner.family:HlouskovaSoegner",
    "jsz": "jsz.family:Jsz",
    "lemke": "lemke.family:Lemke",
    "nelson-siegel": "nelson_siegel.family:NelsonSiegel",
    "real-nominal": "gaussian.real_nominal.family:RealNominal",
    "wu-xia": "wu_xia.family:WuXia",
}


def built_in_family(name: str) -> type[Family] | None:
    if name not in BUILT_IN:
        return None
    module, attribute = BUILT_IN[name].split(":")
    return getattr(import_module(f"{__name__}.{module}"), attribute)


def find_family(name: str) -> type[Family]:
    """A built-in family, or else a user's that has been defined."""
    if family := built_in_family(name) or FAMILIES.get(name):
        return family
    raise unknown_name("family", name, sorted({*BUILT_IN, *FAMILIES}))
