import numpy as np

from icipt2._kernels import kernels
from icipt2.method.pt2 import pt2
from icipt2.method.solver.hamiltonian import Hamiltonian
from icipt2.model.space import CsfSpace
from tests.reference import determinants as twin
from tests.reference.builders import engine_for, lowest_roots, random_integrals
from tests.support import assert_close


def test_a_full_table_recomputes_what_it_cannot_hold():
    integrals = random_integrals(10, 0)
    space = CsfSpace.of_configurations([[1] * 10, [2, 0] + [1] * 8, [1] * 4 + [0] + [1] * 4 + [2]], 2)
    expected = twin.hamiltonian(space.step_strings(np.arange(len(space))), integrals)
    wave, roomy, full = lowest_roots(space, expected, 2), engine_for(integrals, space), engine_for(integrals, space)
    full.couplings = kernels.Couplings(2, 0)
    first, second = (pt2(engine, wave, cmin=1e-3, cutoff=0, error=0, seed=0, finished={}) for engine in (roomy, full))
    assert roomy.couplings.claimed_bytes > 2 * full.couplings.max_bytes
    assert_close(second.energies, first.energies, 1e-12)
    assert_close(Hamiltonian(full).dense(space), expected, 1e-11)
