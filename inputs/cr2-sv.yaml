# All-electron Cr2 at 1.5 A in Ahlrichs' SV basis (48e, 42o). The paper's limit is -2086.44468 Eh.
integrals: integrals/cr2-sv-48e.fcidump.gz
cmin: [8e-5, 6e-5, 4.5e-5, 3.3e-5, 2.4e-5, 1.7e-5]
selection: {similarity: 0.95}  # the paper's flowchart
orbitals: {kind: optimized, cmin: 3e-4}
pt2: {error: 1.5e-5}
