# CASSCF(14e, 30o) and NEVPT2 in 230 basis functions. Needs the pyscf extra.
molecule:
  atoms:
    - C 0 0 0.667
    - C 0 0 -0.667
    - H 0 0.923 1.232
    - H 0 -0.923 1.232
    - H 0 0.923 -1.232
    - H 0 -0.923 -1.232
  basis: cc-pvqz
  density_fit: true
  active: {atomic: [C 2s, C 2p, C 3s, C 3p, C 3d, H 1s], basis: ano}
  orbitals: casscf
cmin: [1e-3, 5e-4, 2.5e-4]
dynamic: {frozen: core}
