"""NEVPT2 by other means: PySCF's with a frozen core, and the quasi-degenerate form from its definition."""

import numpy as np
from pyscf import ao2mo, fci, gto, lib, mcscf, mrpt


def frozen_core_nevpt2(calculation, count, root=0):
    """PySCF's on a model that has the lowest canonical orbitals as a field."""
    scf, vector = calculation._scf, calculation.ci[root] if isinstance(calculation.ci, list) else calculation.ci
    density = fci.direct_spin1.make_rdm1(vector, calculation.ncas, calculation.nelecas)
    plain = mcscf.CASCI(scf, calculation.ncas, calculation.nelecas)
    orbitals = plain.canonicalize(calculation.mo_coeff, vector, casdm1=density, sort=True)[0]
    core, rest = np.asarray(orbitals[:, :count]), np.asarray(orbitals[:, count:])
    coulomb, exchange = scf.get_jk(scf.mol, 2 * core @ core.T)
    bare, n = rest.T @ (scf.get_hcore() + coulomb - exchange / 2) @ rest, rest.shape[1]
    empty = gto.M(verbose=0).set(nelectron=scf.mol.nelectron - 2 * count, spin=scf.mol.spin, incore_anyway=True)
    model = empty.RHF().set(_eri=ao2mo.restore(8, scf.mol.ao2mo(rest), n), mo_coeff=np.eye(n))
    model.get_hcore, model.get_ovlp = lambda *_: bare, lambda *_: np.eye(n)
    folded = mcscf.CASCI(model, calculation.ncas, calculation.nelecas).set(ci=np.array(vector), mo_coeff=np.eye(n))
    folded.mo_energy = None
    with lib.with_omp_threads(1):
        return mrpt.NEVPT(folded).set(canonicalized=False).kernel()


def _embedded(vector, casci, n):
    places = [
        fci.cistring.strs2addr(
            n,
            casci.ncore + count,
            fci.cistring.make_strings(range(casci.ncas), count) << casci.ncore | 2**casci.ncore - 1,
        )
        for count in casci.nelecas
    ]
    whole = np.zeros([fci.cistring.num_strings(n, casci.ncore + count) for count in casci.nelecas])
    whole[np.ix_(*places)] = vector
    return whole


def effective_hamiltonian(scf, electrons, size, n_roots):
    """H[m, n] with the denominators of n, and the dipoles between the roots, all in the determinants of full CI."""
    spin, n = scf.mol.spin, scf.mol.nao
    casci = mcscf.CASCI(scf, size, electrons).fix_spin_(3.0, spin * (spin + 2) / 4).set(canonicalization=False)
    casci.fcisolver.set(nroots=n_roots, conv_tol=1e-14, pspace_size=1000)
    casci.run()
    counts, active = scf.mol.nelec, slice(casci.ncore, casci.ncore + size)
    vectors = [_embedded(vector, casci, n) for vector in casci.ci]
    alpha, beta = (fci.cistring.make_strings(range(n), count)[:, None] >> np.arange(n) & 1 for count in counts)
    outside = np.delete(alpha[:, None] + beta, np.arange(n)[active], axis=2) @ 3 ** np.arange(n - size)

    def times(one, two, vector):
        return fci.direct_spin1.contract_2e(fci.direct_spin1.absorb_h1e(one, two, n, counts, 0.5), vector, n, counts)

    effective = np.diag(casci.e_tot)
    for ket, vector in enumerate(vectors):
        orbitals, _, energies = casci.canonicalize(ci=casci.ci[ket], sort=False)
        one, two = orbitals.T @ scf.get_hcore() @ orbitals, ao2mo.restore(1, scf.mol.ao2mo(orbitals), n)
        dyall = np.diag(energies), np.zeros(two.shape)
        dyall[0][active, active], dyall[1][*[active] * 4] = casci.get_h1eff(orbitals)[0], two[*[active] * 4]
        images, own = [times(one, two, each) for each in vectors], np.vdot(vector, times(*dyall, vector))
        for label in set(outside[np.abs(images[ket]) > 1e-9]) - set(outside[np.abs(vector) > 1e-9]):
            perturber = images[ket] * (outside == label)
            gap = np.vdot(perturber, times(*dyall, perturber)) / np.vdot(perturber, perturber) - own
            effective[:, ket] -= [np.vdot(image, perturber) / gap for image in images]
    position = scf.mo_coeff.T @ scf.mol.intor("int1e_r") @ scf.mo_coeff
    densities = [[fci.direct_spin1.trans_rdm1(bra, ket, n, counts) for ket in vectors] for bra in vectors]
    nuclear = np.multiply.outer(scf.mol.atom_charges() @ scf.mol.atom_coords(), np.eye(n_roots))
    return effective, nuclear - np.einsum("kpq,abpq->kab", position, densities)
