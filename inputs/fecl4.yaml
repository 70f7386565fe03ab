# The gap from the sextet of FeCl4- to its first quartet, 4T1: AVAS, CASSCF with (35e, 25o), and NEVPT2.
molecule:
  atoms:
    - Fe 0 0 0
    - Cl 1.2673 1.2673 1.2673
    - Cl -1.2673 -1.2673 1.2673
    - Cl 1.2673 -1.2673 -1.2673
    - Cl -1.2673 1.2673 -1.2673
  basis: def2-tzvp
  charge: -1
  multiplicity: 6
  density_fit: true
  active: {atomic: [Fe 3d, Fe 4d, Cl 3p], basis: ano}
  orbitals: casscf
states:
  - {multiplicity: 6}
  - {multiplicity: 4, irrep: B1}
cmin: [5e-4, 2e-4, 1e-4, 5e-5]
dynamic: nevpt2
