import logging
import re
import sys

import numpy as np
import pytest
from pyscf import ao2mo, fci, gto, lib, mcscf, mrpt

import icipt2
from icipt2 import InputError
from icipt2.cli.tables import format_results
from icipt2.input.atomic_integrals import MeanFieldIntegrals
from icipt2.method.nevpt2 import nevpt2, sampling
from icipt2.model.molecular import MolecularOrbitals
from icipt2.pyscf import FCISolver
from icipt2.workflow import dynamic
from tests.reference.builders import resources
from tests.support import C2, assert_close

WATER = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"


def pyscfs_classes(casci, root, capfd):
    capfd.readouterr()
    with lib.with_omp_threads(1):
        mrpt.NEVPT(casci, root).set(verbose=3, stdout=sys.stdout).kernel()
    return {name: float(energy) for name, energy in re.findall(r"^(S\w+) +\(.*E = (\S+)", capfd.readouterr().out, re.M)}


@pytest.mark.parametrize(
    ("charge", "spin", "electrons", "orbitals", "roots", "symmetry"),
    [
        (0, 0, 6, 6, 2, True),
        (0, 2, 6, 5, 1, True),
        (1, 1, 5, 5, 2, False),
        (1, 1, 1, 3, 1, True),
        (1, 1, 5, 3, 1, True),
    ],
)
def test_each_class_equals_pyscfs(capfd, charge, spin, electrons, orbitals, roots, symmetry):
    active = {"electrons": electrons, "orbitals": orbitals}
    molecule = {"atoms": WATER, "basis": "6-31g", "charge": charge, "multiplicity": spin + 1, "active": active}
    settings = {"molecule": molecule, "states": {"roots": roots}, "cmin": 0, "symmetry": symmetry, "dynamic": "nevpt2"}
    results = icipt2.run(settings | {"orbitals": {"kind": "natural"}, "search": "quick"})
    scf = gto.M(atom=WATER, basis="6-31g", charge=charge, spin=spin, symmetry=symmetry, verbose=0).RHF()
    casci = mcscf.CASCI(scf.run(conv_tol=1e-11), orbitals, electrons).fix_spin_(1.0, spin * (spin + 2) / 4)
    casci.fcisolver.set(nroots=roots, conv_tol=1e-14, pspace_size=1000)
    casci.run()
    for root, state in enumerate(results.states):
        expected = pyscfs_classes(casci, root, capfd)
        assert expected.keys() == state.dynamic.classes.keys()
        assert_close([state.dynamic.classes[name] for name in expected], list(expected.values()), 1e-7)
        assert_close(state.dynamic.total, np.atleast_1d(casci.e_tot)[root] + sum(expected.values()), 2e-7)
        assert state.dynamic.error == 0


@pytest.fixture(scope="module")
def truncated():
    """A selected wave function of (8e, 7o), and what NEVPT2 needs beside it."""
    scf = gto.M(atom=WATER, basis="6-31g", verbose=0).RHF().run()
    casci = mcscf.CASCI(scf, 7, 8).set(fcisolver=FCISolver(scf.mol, 3e-3), canonicalization=False).run()
    orbitals = MolecularOrbitals(scf.mo_coeff, np.zeros(13, np.uint8), [0], list(range(1, 8)))
    return casci, (casci.ci.wave, MeanFieldIntegrals(scf, resources()), orbitals)


def one_out_in_determinants(casci):
    """The class Sr of a singlet, from its definition."""
    orbitals, _, energies = casci.canonicalize(sort=False)
    everything = ao2mo.restore(1, casci.mol.ao2mo(orbitals), 13)
    bare = orbitals.T @ casci.get_hcore() @ orbitals + 2 * everything[:, :, 0, 0] - everything[:, 0, 0]
    active, vector = slice(1, 8), np.array(casci.ci)

    def with_h(state, electrons):
        operator = fci.direct_spin1.absorb_h1e(bare[active, active], everything[*[active] * 4], 7, electrons, 0.5)
        return fci.direct_spin1.contract_2e(operator, state, 7, electrons)

    def perturbed(state, r):
        less = [fci.addons.des_a(state, 7, (4, 4), a) for a in range(7)]
        parts = zip(less, bare[r, active], everything[r, *[active] * 3], strict=True)
        return sum(h * each + fci.direct_spin1.contract_1e(v, each, 7, (3, 4)) for each, h, v in parts)

    total = 0
    for r in range(8, 13):
        own = perturbed(vector, r)
        commutator = np.vdot(own, with_h(own, (3, 4)) - perturbed(with_h(vector, (4, 4)), r))
        total -= 2 * np.vdot(own, own) / (energies[r] + commutator / np.vdot(own, own))
    return total


def test_a_truncated_reference(truncated, capfd):
    """In Sr, Si and Sir, PySCF uses a symmetry that only an eigenvector has."""
    casci, arguments = truncated
    expected = pyscfs_classes(casci.copy().set(fcisolver=fci.direct_spin1.FCI(), ci=np.array(casci.ci)), 0, capfd)
    expected = {name: expected[name] for name in expected.keys() - {"Si", "Sir"}} | {
        "Sr": one_out_in_determinants(casci)
    }
    found = nevpt2(*arguments, 0, 0, resources())
    assert_close([found.classes[name] for name in expected], list(expected.values()), 1e-9)
    assert_close(mrpt.NEVPT(casci).kernel(), found.energy, 1e-12)


@pytest.mark.long
def test_samples_have_honest_errors_and_ignore_the_threads(monkeypatch, truncated):
    arguments = truncated[1]
    exact = nevpt2(*arguments, 0, 0, resources()).energy
    for name, value in {"FEW_DETERMINANTS": 0, "PILOT_DRAWS": 1000, "FIRST_DRAWS": 3000}.items():
        monkeypatch.setattr(sampling, name, value)
    found = [nevpt2(*arguments, 1e-2, seed, resources(1)) for seed in range(40)]
    deviations = np.array([(each.energy - exact) / each.error for each in found])
    assert abs(deviations.mean()) < 0.5 and 0.7 < deviations.std() < 1.4
    assert_close(nevpt2(*arguments, 1e-2, 0, resources(3)).energy, found[0].energy, 1e-13)
    tighter = nevpt2(*arguments, found[0].error / 5, 0, resources())
    assert abs(tighter.energy - exact) <= 4 * tighter.error + 1e-12 and tighter.error <= found[0].error / 5


def test_small_denominators_are_named(truncated, caplog):
    """The second active space has its electrons above the virtual orbitals."""
    casci = truncated[0]
    with caplog.at_level(logging.WARNING, "icipt2"):
        mrpt.NEVPT(casci).kernel()
        assert not caplog.text
        inverted = mcscf.CASCI(casci._scf, 2, 2).set(fcisolver=FCISolver(casci.mol))
        mrpt.NEVPT(inverted.run(inverted.sort_mo([12, 13]))).kernel()
    assert "small or negative denominators" in caplog.text


def test_adding_it_to_a_finished_run_keeps_the_ladder_and_corrects_the_gaps(tmp_path, monkeypatch):
    molecule = {"atoms": WATER, "basis": "6-31g", "active": {"electrons": 6, "orbitals": 5}}
    states = [{}, {"multiplicity": 3, "irrep": "B1"}]
    settings = {"molecule": molecule, "states": states, "cmin": 0, "output": tmp_path / "job.h5"}
    settings |= {"orbitals": {"kind": "input", "frozen": 1}}
    before, results = icipt2.run(settings), icipt2.run(settings | {"dynamic": "NEVPT2"})
    assert [state.steps for state in before.states] == [state.steps for state in results.states]
    singlet, triplet = (state.dynamic for state in results.states)
    assert_close(triplet.gap_ev, (triplet.total - singlet.total) * 27.211386246, 1e-9)
    assert f"{triplet.gap_ev:.4f}" in format_results(results)
    smaller = {"molecule": molecule | {"active": {"electrons": 4, "orbitals": 4}}, "cmin": 0, "dynamic": True}
    assert_close(icipt2.run(smaller).states[0].dynamic.total, singlet.total, 1e-8)
    monkeypatch.delattr(dynamic, "nevpt2")
    assert icipt2.run(settings | {"dynamic": "nevpt2"}).states == results.states


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"integrals": C2, "dynamic": "nevpt2"}, "give `molecule`"), ({"integrals": C2, "dynamic": "caspt2"}, "'nevpt2'")],
)
def test_bad_requests(settings, message):
    with pytest.raises(InputError, match=message):
        icipt2.run(settings)
