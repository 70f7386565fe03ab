"""Refines exported roots by block2's DMRG, in its own interpreter. Prints upper bounds to their energies."""

import argparse
from pathlib import Path

import numpy as np
from dmrg_driver import load

SCHEDULE = {"n_sweeps": 4, "noises": [1e-4, 1e-4, 1e-5, 0], "thrds": [1e-5] * 4}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("fcidump")
parser.add_argument("csfs", type=Path)
parser.add_argument("roots", nargs="+", type=int)
parser.add_argument("--size", type=int, default=200, help="the bond dimension")
parser.add_argument("--seed-csfs", type=int, default=250)
options = parser.parse_args()

rows = [line.split() for line in options.csfs.read_text().splitlines() if not line.startswith("#")]
steps = np.array([["0ud2".index(letter) for letter in row[0]] for row in rows], np.uint8)
roots = np.array([row[1:] for row in rows], float).T[options.roots]

driver, hamiltonian = load(options.fcidump, rows[0][0].count("u") - rows[0][0].count("d"), 2)

states = []
for number, root in enumerate(roots):
    leading = np.argsort(-abs(root))[: options.seed_csfs]
    seed = root[leading] / np.linalg.norm(root[leading])
    state = driver.get_mps_from_csf_coefficients(steps[leading], seed, f"ROOT{number}", iprint=0)
    lower = {"proj_mpss": states, "proj_weights": [1.0] * len(states)} if states else {}
    energy = driver.dmrg(hamiltonian, state, bond_dims=[options.size], tol=0, dav_max_iter=50, **SCHEDULE, **lower)
    states.append(state)


def matrix(operator: object) -> np.ndarray:
    """Of copies, because a sweep moves the centre of a state."""
    copy = driver.copy_mps
    return np.array([[driver.expectation(copy(a, "BRA"), operator, copy(b, "KET")) for b in states] for a in states])


if len(states) == 1:
    print(energy)
else:  # the refined states are only nearly orthogonal; their Ritz values are strict bounds
    print(*np.sort(np.linalg.eigvals(np.linalg.solve(matrix(driver.get_identity_mpo()), matrix(hamiltonian))).real))
