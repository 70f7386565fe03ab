"""Names for the array types that the kernels take."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Bytes = NDArray[np.uint8]
Paths = NDArray[np.uint32]
Words = NDArray[np.uint64]
