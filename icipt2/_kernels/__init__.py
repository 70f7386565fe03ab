"""The compiled kernels, in the fastest build that this CPU runs. ICIPT2_ISA=portable overrides."""

import os
from typing import TYPE_CHECKING

from . import portable

INSTRUCTION_SET = "avx2" if portable.avx2_available() and os.environ.get("ICIPT2_ISA") != "portable" else "portable"

if TYPE_CHECKING or INSTRUCTION_SET == "portable":
    from . import portable as kernels
else:
    from . import avx2 as kernels

__all__ = ["INSTRUCTION_SET", "kernels"]
