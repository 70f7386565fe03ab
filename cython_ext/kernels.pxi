# All numerical kernels form one translation unit, so that they inline into each other and can
# be compiled once for each instruction set. A file uses only the files above it, and its
# head names them.

cimport cython
from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, fabs, frexp, ldexp, log, sqrt
from libc.stdlib cimport free, malloc, realloc
from libc.string cimport memcpy, memset

from common cimport *

import numpy as np

include "support/tasks.pxi"
include "support/arrays.pxi"
include "support/vectors.pxi"
include "basis/configurations.pxi"
include "basis/sorting.pxi"
include "basis/spaces.pxi"
include "basis/merging.pxi"
include "basis/spin_paths.pxi"
include "basis/determinants.pxi"
include "coupling/segments.pxi"
include "coupling/columns.pxi"
include "coupling/walks.pxi"
include "coupling/bras.pxi"
include "coupling/couplings.pxi"
include "coupling/integrals.pxi"
include "coupling/electron_pairs.pxi"
include "orbitals/transformation.pxi"
include "orbitals/slopes.pxi"
include "internal/connections.pxi"
include "internal/blocks.pxi"
include "internal/outboxes.pxi"
include "internal/tiles.pxi"
include "internal/rows.pxi"
include "internal/surveys.pxi"
include "internal/products.pxi"
include "internal/families.pxi"
include "internal/images.pxi"
include "internal/strong.pxi"
include "internal/doubles.pxi"
include "internal/matrix.pxi"
include "internal/density.pxi"
include "internal/local_spins.pxi"
include "between/elements.pxi"
include "between/transitions.pxi"
include "determinants/neighbours.pxi"
include "determinants/higher_densities.pxi"
include "determinants/draws.pxi"
include "determinants/commutators.pxi"
include "external/move_lists.pxi"
include "external/moves.pxi"
include "external/batches.pxi"
include "external/excitations.pxi"
include "external/schedule.pxi"
include "external/children.pxi"
include "external/amplitudes.pxi"
include "external/externals.pxi"
include "external/selection.pxi"
include "external/perturbation.pxi"
