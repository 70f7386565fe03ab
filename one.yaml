molecule: {atoms: [N 0 0 0, N 0 0 2.4], unit: bohr, basis: cc-pvdz}
orbitals: {frozen: core}
accuracy: 2e-4
