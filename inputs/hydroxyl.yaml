# The spin-orbit levels of OH, its A-X band and the entanglement of its orbitals.
molecule:
  atoms: [O 0 0 0, H 0 0 0.9697]
  basis: cc-pvdz
states: [{irrep: B1}, {irrep: B2}, {irrep: A1}]
orbitals: {frozen: 1}
spin_orbit: true
properties: true
