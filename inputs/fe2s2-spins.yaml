# The lowest state of all six spins of [2Fe-2S]. The integrals are Li and Chan's and not included:
# see docs/validation.md.
integrals: fe2s2.fcidump
states:
  - multiplicity: 1
  - multiplicity: 3
  - multiplicity: 5
  - multiplicity: 7
  - multiplicity: 9
  - multiplicity: 11
accuracy: 2.5e-4
memory: 12GB
