# Singlets and triplets of C2 in STO-3G. Roots 1 and 2 of irrep 1 are a Delta and a Sigma state.
integrals: integrals/c2-sto3g.fcidump.gz
states:
  - {multiplicity: singlet, irrep: 1, roots: 3}
  - {multiplicity: triplet, irrep: lowest}
  - {multiplicity: quintet, irrep: 1, window: [-74.5, -74.3]}
cmin: [2e-3, 1e-3, 3e-4, 1e-4]
