integrals: /tmp/frozen/main/benchmarks/results/fe2s2-high-spin/final.fcidump
states: {multiplicity: 3, roots: 12}
orbitals: {kind: input}
cmin: 1e-3
pt2: {error: 3e-4}
threads: 1
