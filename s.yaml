scan: {r: {from: 1.8, to: 3.2, points: 15}}
molecule: {atoms: [N 0 0 0, N 0 0 $r], unit: bohr, basis: cc-pvdz}
orbitals: {frozen: core}
accuracy: 2e-4
