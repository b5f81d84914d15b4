"""The kinds of array that the library passes about."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
# PyTensor's own annotations are too partial to check against.
type Tensor = Any
