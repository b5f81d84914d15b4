"""The stored fits, as cases of a test."""

import pytest

# Their outputs need kernels that few other tests compile.
_COSTLY = {"creal-wu-usv", "lemke", "nelson-siegel", "real-nominal", "wu-xia"}


def each(paths, slow=()):
    cases = [
        pytest.param(
            path,
            id=f"{path.parent.name}/{path.stem}",
            marks=pytest.mark.slow if path.stem in slow else (),
        )
        for path in paths
    ]
    return pytest.mark.parametrize("path", cases)


def each_filtered(paths):
    """For a test that runs the filter of each fit."""
    return each(paths, slow=_COSTLY)
