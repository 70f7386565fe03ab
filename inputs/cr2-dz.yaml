# The paper's Cr2 (28e, 76o) with static natural orbitals, its scheme B. Needs the pyscf extra, and
# takes over two hours on two cores.
molecule:
  atoms: [Cr 0 0 0, Cr 0 0 1.68]
  basis: cc-pvdz-dk
  x2c: true
  point_group: D2h
  occupations: {Ag: 16, B1g: 2, B2g: 4, B3g: 4, Au: 0, B1u: 10, B2u: 6, B3u: 6}
  active: {electrons: 28, orbitals: 76}
states: {multiplicity: 1, irrep: 1}  # Ag
cmin: [1e-4, 5e-5, 4e-5, 3e-5, 2e-5, 1.5e-5, 1e-5, 9e-6]
selection: {similarity: 0.85}  # a round fewer than the paper's 0.95
orbitals: {kind: natural, cmin: 1e-4}
pt2: {error: 5e-5}
memory: 20GB
