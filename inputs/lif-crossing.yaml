# The avoided crossing of LiF's ionic and neutral states, by quasi-degenerate NEVPT2. Needs the pyscf extra.
scan: {r: {from: 3.5, to: 7.5, points: 17}}
molecule:
  atoms: [Li 0 0 0, F 0 0 $r]
  basis: {Li: cc-pvdz, F: aug-cc-pvdz}
  occupations: {A1: 8, B1: 2, B2: 2}
  active: {electrons: 2, irreps: {A1: 2}, closed: {A1: 3, B1: 1, B2: 1}}
  orbitals: casscf
states: {irrep: A1, roots: 2}
cmin: 0
dynamic: {method: qd-nevpt2, frozen: 2}
