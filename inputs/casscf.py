"""CASSCF on N2 with 10 electrons in 26 orbitals. Needs the pyscf extra."""

from pyscf import gto, mcscf

from icipt2.pyscf import FCISolver

molecule = gto.M(atom="N 0 0 0; N 0 0 1.0977", basis="cc-pvtz", symmetry="D2h")
casscf = mcscf.CASSCF(molecule.RHF().run(), 26, 10)
casscf.fcisolver = FCISolver(molecule, cmin=3e-4)
# A selected space is not invariant under rotations among the active orbitals, so ask for less than usual.
casscf.set(conv_tol=1e-5, conv_tol_grad=3e-3).run()
print(f"with PT2 in the active space: {casscf.e_tot + casscf.fcisolver.pt2()[0]:.6f}")
