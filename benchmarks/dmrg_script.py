"""SU(2) DMRG by block2, in its own interpreter. Prints the bond dimension and the energies after each stage."""

import argparse

import numpy as np
from dmrg_driver import load

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("fcidump")
parser.add_argument("stages", nargs="+", metavar="SIZE:SWEEPS")
parser.add_argument("--multiplicity", type=int, default=1)
parser.add_argument("--roots", type=int, default=1)
parser.add_argument("--threads", type=int, default=2)
parser.add_argument("--residual", type=float, default=1e-5, help="squared, for Davidson")
parser.add_argument("--enough", type=float, default=-np.inf, help="stop below this energy")
options = parser.parse_args()

driver, operator = load(options.fcidump, options.multiplicity - 1, options.threads)
state = driver.get_random_mps(tag="KET", bond_dim=50, nroots=options.roots)
for stage in options.stages:
    size, sweeps = map(int, stage.split(":"))
    noises, residuals = [1e-4] * (sweeps - 1) + [1e-5], [options.residual] * sweeps
    energies = driver.dmrg(
        operator, state, n_sweeps=sweeps, bond_dims=[size], noises=noises, thrds=residuals, tol=0, dav_max_iter=400
    )
    print(size, *np.atleast_1d(energies), flush=True)
    if np.min(energies) < options.enough:
        break
