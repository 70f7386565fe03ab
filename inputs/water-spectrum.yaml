# The lowest singlets and triplets of water, at QUEST's geometry.
molecule:
  atoms: [O 0 0 -0.06990253, H 0 0.75753211 0.51843474, H 0 -0.75753211 0.51843474]
  basis: aug-cc-pvdz
orbitals: {frozen: core}
states:
  - {multiplicity: singlet, irrep: all, roots: 4}
  - {multiplicity: triplet, irrep: all, roots: 3}
accuracy: {gaps: 0.01}
