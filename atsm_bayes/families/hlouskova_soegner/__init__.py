"""Dai and Singleton's A_m(d) diffusions, as Hlouskova and Sögner (2015) write them."""

from atsm_bayes.families.hlouskova_soegner.family import HlouskovaSoegner

__all__ = ["HlouskovaSoegner"]
