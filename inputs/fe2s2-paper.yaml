# The first row of the paper's [2Fe-2S] table. The integrals are Li and Chan's and not included:
# see docs/validation.md.
integrals: fe2s2.fcidump
cmin: 2e-5
selection: {similarity: 0.95}  # the paper's flowchart
orbitals: {kind: input}
groups: {Fe1: 3-7, Fe2: 14-18}  # the 3d orbitals
