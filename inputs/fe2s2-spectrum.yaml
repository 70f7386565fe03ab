# The states of [2Fe-2S] up to 1.8 eV, and a few more of each spin. Run fe2s2-high-spin.yaml first.
integrals: fe2s2-high-spin.fcidump
states:
  - {multiplicity: 1, roots: 5}
  - {multiplicity: 3, roots: 15}
  - {multiplicity: 5, roots: 12}
  - {multiplicity: 7, roots: 11}
  - {multiplicity: 9, roots: 9}
  - {multiplicity: 11, roots: 2}
# Each spin gets its own orbitals, averaged over its roots.
orbitals: {kind: optimized, order: input, cmin: 2.5e-3, cycles: 5}
selection: {criterion: summed}
cmin: [1e-3, 6e-4, 4e-4, 2.5e-4]
memory: 16GB
