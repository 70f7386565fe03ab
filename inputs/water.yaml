# Water in cc-pVDZ, all electrons. Full CI is -76.241860 Eh.
integrals: integrals/h2o-dz.fcidump.gz
cmin: [2e-4, 1e-4, 7e-5, 5e-5, 3e-5, 2e-5]
orbitals: {kind: natural}
pt2: {error: 1e-6}
