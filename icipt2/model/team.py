"""Who fills a read-only table: one process, or the ranks of a node, which then hold it once between them."""

from __future__ import annotations

from typing import Any, BinaryIO

import numpy as np
from numpy.typing import DTypeLike, NDArray


class Team:
    """The processes that fill and hold one table; here one alone. All call each method, in the same order."""

    rank = 0
    size = 1

    def zeros(self, count: int, dtype: DTypeLike) -> NDArray[Any]:
        """Return an array of zeros that is the same memory for all members."""
        return np.zeros(count, dtype)

    def wait(self) -> None:
        """Wait until all members have written their parts."""

    def holding(self, array: NDArray[Any]) -> NDArray[Any]:
        """Return one shared copy of an array that all members have."""
        return array

    def empty_file(self, size: int) -> BinaryIO | None:
        """Return a file of that size that all members have open, and that takes no memory yet; or None."""
        return None


ALONE = Team()
