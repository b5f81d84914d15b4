import numpy as np
import pytensor.tensor as pt
import pytest

from atsm_bayes.inference.bfgs import ascend
from atsm_bayes.inference.density import behind_walls
from atsm_bayes.inference.optimise import search
from tests.helpers.support import density_of


def banana(x):
    return -100 * pt.sqr(x[1] - pt.sqr(x[0])) - pt.sqr(1 - x[0])


def test_bfgs_follows_a_curved_ridge_to_its_top():
    top = ascend(density_of(banana, 2), np.array([-1.2, 1.0]), 60)
    np.testing.assert_allclose(top, 1.0, atol=1e-5)


def test_bfgs_stops_just_inside_a_wall():
    density = density_of(lambda x: behind_walls(x[0], [x[0] < 2.5]), 1)
    assert 2.49 < ascend(density, np.zeros(1), 30)[0] < 2.5


def test_a_climb_goes_through_a_wall_that_is_in_its_way():
    # The ridge dips below the wall between the start and the top.
    walled = density_of(lambda x: behind_walls(banana(x), [x[1] > 0.5]), 2)
    starts = [np.array([-1.2, 1.0])]
    assert search(walled, starts)[0].value < -2
    (top,) = search(walled, starts, unwalled=lambda: density_of(banana, 2))
    assert top.converged
    np.testing.assert_allclose(top.free, 1.0, atol=1e-3)


def test_a_climb_never_ends_beyond_a_wall():
    walled = density_of(lambda x: behind_walls(banana(x), [x[0] < 0.5]), 2)
    (top,) = search(walled, [np.zeros(2)], unwalled=lambda: density_of(banana, 2))
    assert top.free[0] < 0.5
    assert not top.converged
    assert top.value == pytest.approx(walled(top.free)[0])
