# Starting orbitals for fe2s2-spectrum.yaml. The integrals are Li and Chan's and not included:
# see docs/validation.md. After the run:
#   icipt2 export fe2s2-high-spin.h5 --fcidump fe2s2-high-spin.fcidump
integrals: fe2s2.fcidump
states: {multiplicity: 11}
cmin: 5e-4
orbitals: {kind: optimized}
pt2: false
