"""The kernels, compiled for x86-64 with AVX2, FMA, BMI2 and POPCNT."""

include "kernels.pxi"
