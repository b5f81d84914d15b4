"""A user's moment conditions, dressed as a family so that GMM and quasi-Bayes can fit them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from atsm_bayes.errors import SpecificationError
from atsm_bayes.families.base import Labelled
from atsm_bayes.families.shared.moments.family import MomentFamily
from atsm_bayes.inference.prior.parameters import Coords, Parameter
from atsm_bayes.inference.prior.space import Space
from atsm_bayes.inference.prior.spec import Prior
from atsm_bayes.inference.prior.transforms import Values
from atsm_bayes.support.types import Array, Tensor


class Given(NamedTuple):
    conditions: Callable[[Values], Tensor]
    data: dict[str, Array]
    prior: Prior
    sizes: dict[str, int]


class GivenConditions(MomentFamily):
    """It has conditions and nothing else: no panel, likelihood or process."""

    n_starts = 2

    def __init__(self, settings: Given, panel: Any = None) -> None:
        super().__init__(settings, panel)
        shapes = {name: array.shape for name, array in settings.data.items()}
        shapes |= {p.name: tuple(len(self.coords[d]) for d in p.dims) for p in self._plain()}
        found = self.conditions({name: pt.tensor(name, shape=x) for name, x in shapes.items()})
        self._shape = found.type.shape
        if len(self._shape) != 2 or None in self._shape:
            raise SpecificationError(
                f"The conditions have the shape {self._shape}: return a matrix with a row for each "
                "observation. Give any unknown length with pytensor.tensor.specify_shape."
            )

    @property
    def coords(self) -> Coords:
        return {f"{name}_": range(1, size + 1) for name, size in self.settings.sizes.items()}

    @property
    def all_coords(self) -> Coords:
        pairs = (zip(dims, array.shape, strict=True) for dims, array in self.data().values())
        return dict(self.coords) | {dim: range(n) for dim, n in chain(*pairs)}

    @property
    def moment_labels(self) -> list[str]:
        return [str(column + 1) for column in range(self._shape[1])]

    def _plain(self) -> list[Parameter]:
        names, sizes = self.settings.prior.entries, self.settings.sizes
        return [Parameter(name, (f"{name}_",) * (name in sizes)) for name in names]

    def _prior_draws(self, rng: np.random.Generator, count: int) -> dict[str, Array]:
        space = Space(self._plain(), self.coords, {}, self.settings.prior)
        points = space.draw(rng, count)
        numbers = space.elements.numbers
        return {
            name: points[:, own.ravel()].reshape(-1, *own.shape) for name, own in numbers.items()
        }

    def parameters(self) -> Sequence[Parameter]:
        """Each is scaled by its prior, since nothing else tells its size."""
        draws, scaled = self._prior_draws(np.random.default_rng(0), 200), []
        for plain in self._plain():
            low, centre, high = np.quantile(draws[plain.name], [0.4, 0.5, 0.6], axis=0)
            scaled.append(Parameter(plain.name, plain.dims, centre=centre, unit=high - low))
        return scaled

    def data(self) -> Labelled:
        arrays = self.settings.data.items()
        return {name: (tuple(f"{name}_{i}" for i in range(x.ndim)), x) for name, x in arrays}

    def conditions(self, values: Values) -> Tensor:
        return pt.as_tensor(self.settings.conditions(values))

    def starts(self, rng: np.random.Generator) -> Iterator[Mapping[str, Any]]:
        yield {}
        while True:
            yield {name: draws[0] for name, draws in self._prior_draws(rng, 1).items()}

    def log_likelihood(self, values: Values) -> Tensor:
        return pt.zeros(())

    def process_arrays(self, values: Values) -> Mapping[str, Tensor]:
        return {}
