# Triplet and singlet oxygen from a geometry. Needs the pyscf extra.
molecule:
  atoms: [O 0 0 0, O 0 0 1.2075]
  basis: 6-31g
  multiplicity: triplet
states:
  - {multiplicity: triplet, irrep: B1g}
  - {multiplicity: singlet, irrep: Ag}
orbitals: {frozen: 2}
accuracy: 5e-4
