"""The kernels, compiled for any CPU."""

include "kernels.pxi"


def avx2_available():
    return cpu_has_avx2()
