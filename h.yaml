integrals: /work/main/inputs/integrals/h2o-631g.fcidump.gz
states: {irrep: all, roots: 3}
cmin: 2e-3
