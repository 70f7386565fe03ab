# The two lowest spin states and the highest of an all-ferric [4Fe-4S] cluster, with the irons' spins and their
# coupling J. The irons and the order in which they are coupled are found from the integrals, which are not
# included: see docs/validation.md.
integrals: fe4s4-model.fcidump
states:
  - multiplicity: 1
  - multiplicity: 3
  - multiplicity: 21  # the lowest gap is as small as its error, so this state settles J
cmin: [1e-3, 6e-4, 4e-4, 2.5e-4, 1.5e-4]
pt2: {error: 3e-5}
memory: 12GB
