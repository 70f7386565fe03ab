# From an xyz file to the full CI limit of its valence electrons, (14e, 20o). Needs the extra `pyscf`.
molecule:
  xyz: peroxide.xyz
  basis: 6-31g
orbitals: {frozen: core}
accuracy: 3e-4
