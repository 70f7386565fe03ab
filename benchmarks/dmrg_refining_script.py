"""Refines exported roots by block2's DMRG, in its own interpreter. Prints upper bounds to their energies."""

import argparse
from pathlib import Path

import numpy as np
from pyblock2.driver.core import DMRGDriver, SymmetryTypes

SEED_CSFS, BOND_DIMENSION, NOISES = 250, 200, [1e-4, 1e-4, 1e-5, 0]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("fcidump")
parser.add_argument("csfs", type=Path)
parser.add_argument("roots", nargs="+", type=int)
options = parser.parse_args()

rows = [line.split() for line in options.csfs.read_text().splitlines() if not line.startswith("#")]
steps = np.array([["0ud2".index(letter) for letter in row[0]] for row in rows], np.uint8)
roots = np.array([row[1:] for row in rows], float).T[options.roots]

driver = DMRGDriver(scratch="scratch", symm_type=SymmetryTypes.SU2, n_threads=2, stack_mem=8 << 30)
driver.read_fcidump(options.fcidump, pg="c1", iprint=0)
spin = rows[0][0].count("u") - rows[0][0].count("d")
driver.initialize_system(driver.n_sites, n_elec=driver.n_elec, spin=spin, singlet_embedding=False)
hamiltonian = driver.get_qc_mpo(h1e=driver.h1e, g2e=driver.g2e, ecore=driver.ecore, iprint=0)

states = []
for number, root in enumerate(roots):
    leading = np.argsort(-abs(root))[:SEED_CSFS]
    seed = root[leading] / np.linalg.norm(root[leading])
    state = driver.get_mps_from_csf_coefficients(steps[leading], seed, f"ROOT{number}", iprint=0)
    lower = {"proj_mpss": states, "proj_weights": [1.0] * len(states)} if states else {}
    schedule = {"n_sweeps": len(NOISES), "bond_dims": [BOND_DIMENSION], "noises": NOISES, "thrds": [1e-5] * len(NOISES)}
    driver.dmrg(hamiltonian, state, tol=0, dav_max_iter=50, **schedule, **lower)
    states.append(state)


def matrix(operator: object) -> np.ndarray:
    """Of copies, because a sweep moves the centre of a state."""
    copy = driver.copy_mps
    return np.array([[driver.expectation(copy(a, "BRA"), operator, copy(b, "KET")) for b in states] for a in states])


# The refined states are only nearly orthogonal; their Ritz values are strict bounds.
print(*np.sort(np.linalg.eigvals(np.linalg.solve(matrix(driver.get_identity_mpo()), matrix(hamiltonian))).real))
