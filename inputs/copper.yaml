# The copper atom's 2S and 2D, with a second d shell. Needs the pyscf extra.
molecule:
  atoms: Cu 0 0 0
  basis: dyall-v2z
  x2c: true
  active: {atomic: [Cu 3d, Cu 4s, Cu 4d], basis: ano}
  orbitals: casscf
states:  # equal weights for the terms; by default the five components of 2D would count five times as much
  - {term: 2S, weight: 1}
  - {term: 2D, weight: 1}
cmin: [5e-4, 2e-4, 1e-4]
dynamic: {frozen: core}
spin_orbit: {core_polarization: true}
