# The paper's Cr2 (28e, 76o) with dynamic natural orbitals, its scheme A. Needs the pyscf extra.
molecule:
  atoms: [Cr 0 0 0, Cr 0 0 1.68]
  basis: cc-pvdz-dk
  x2c: true
  point_group: D2h
  occupations: {Ag: 16, B1g: 2, B2g: 4, B3g: 4, Au: 0, B1u: 10, B2u: 6, B3u: 6}
  active: {electrons: 28, orbitals: 76}
states: {multiplicity: 1, irrep: 1}  # Ag
cmin: 5e-5
selection: {similarity: 0.95}  # the paper's flowchart
orbitals: {kind: natural, schedule: dynamic}
pt2: {error: 5e-5}
memory: 16GB
