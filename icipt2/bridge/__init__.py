"""What makes `icipt2.pyscf.FCISolver` a solver for PySCF, beside the solving itself."""
