"""CASCI and NEVPT2 on the pi orbitals of anthracene: python nevpt2_script.py ORBITALS (CMIN [ERROR] | pyscf)"""

import json
import sys
import time

import numpy as np
from pyscf import gto, mcscf, mrpt

from icipt2.pyscf import FCISolver

size, solver = int(sys.argv[1]), sys.argv[2]
# A quarter of three regular hexagons, with bonds of 1.40 and 1.08 Angstrom.
quarter = [("C", 0, 1.4), ("C", 1.2124, 0.7), ("C", 2.4249, 1.4), ("C", 3.6373, 0.7)]
quarter += [("H", 0, 2.48), ("H", 2.4249, 2.48), ("H", 4.5726, 1.24)]
atoms = sorted({(name, (a * x + 0.0, b * y, 0.0)) for name, x, y in quarter for a in (1, -1) for b in (1, -1)})
scf = gto.M(atom=atoms, basis="6-31g", symmetry="D2h", verbose=0, max_memory=16000).RHF().run()
pi = np.flatnonzero(np.abs(scf.mo_coeff[scf.mol.search_ao_label("pz")]).max(axis=0) > 1e-3)
casci = mcscf.CASCI(scf, size, size)
orbitals = casci.sort_mo(pi[7 - size // 2 :][:size].tolist(), base=0)
if solver != "pyscf":
    casci.fcisolver = FCISolver(scf.mol, float(solver)).set(nevpt2_error=float(sys.argv[3]) if sys.argv[3:] else None)
casci.fcisolver.wfnsym = "Ag"
began = time.monotonic()
found = {"active": casci.kernel(orbitals)[0] + (0 if solver == "pyscf" else casci.fcisolver.pt2()[0])}
print(json.dumps(found := found | {"solve_seconds": time.monotonic() - began}), flush=True)
began, outside = time.monotonic(), mrpt.NEVPT(casci)
found |= {"nevpt2": outside.kernel(), "error": getattr(outside, "e_corr_error", 0), "seconds": time.monotonic() - began}
print(json.dumps(found))
