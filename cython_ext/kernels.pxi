# All numerical kernels form one translation unit, so that they inline into each other and can
# be compiled once for each instruction set. A file uses only the files above it.

cimport cython
from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, fabs, frexp, ldexp, sqrt
from libc.stdlib cimport free, malloc, realloc
from libc.string cimport memcpy, memset

from common cimport *

import numpy as np

include "tasks.pxi"
include "vectors.pxi"
include "configurations.pxi"
include "spaces.pxi"
include "spin_paths.pxi"
include "segments.pxi"
include "columns.pxi"
include "couplings.pxi"
include "integrals.pxi"
include "connections.pxi"
include "blocks.pxi"
include "tiles.pxi"
include "rows.pxi"
include "matrix.pxi"
include "density.pxi"
include "moves.pxi"
include "excitations.pxi"
include "children.pxi"
include "externals.pxi"
include "selection.pxi"
include "perturbation.pxi"
include "determinants.pxi"
