# Stretched N2: SDSCI on top of a (6e, 6o) complete active space.
integrals: integrals/n2-dz-stretched.fcidump.gz
method: sdsci
sds:
  active: {electrons: 6, orbitals: 6}
