# The potential curve of N2, with r_e, omega_e and omega_e x_e.
scan: {r: {from: 0.95, to: 1.5, points: 12}}
molecule:
  atoms: [N 0 0 0, N 0 0 $r]
  basis: 6-31g
orbitals: {frozen: core}
accuracy: 5e-5
