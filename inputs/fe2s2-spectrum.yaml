# The states of [2Fe-2S] up to 1.8 eV, and a few more of each spin. Run fe2s2-high-spin.yaml first.
integrals: fe2s2-high-spin.fcidump
states:
  - {multiplicity: 1, roots: 5}
  - {multiplicity: 3, roots: 12}
  - {multiplicity: 5, roots: 12}
  - {multiplicity: 7, roots: 11}
  - {multiplicity: 9, roots: 9}
  - {multiplicity: 11, roots: 2}
# Each spin gets its own orbitals, averaged over its roots.
orbitals: {kind: optimized, order: input, cmin: 1e-3}
cmin: [5e-4, 3e-4, 2e-4, 1.2e-4]
selection: {similarity: 0.95}  # the paper's flowchart
pt2: {error: 4e-5}
memory: 16GB
