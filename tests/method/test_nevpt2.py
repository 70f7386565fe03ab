import csv
import logging
import re
import sys

import numpy as np
import pytest
from pyscf import ao2mo, fci, gto, lib, mcscf, mrpt

import icipt2
from icipt2 import InputError
from icipt2.cli.plot import plot_results
from icipt2.cli.tables import format_results
from icipt2.input.atomic_integrals import MeanFieldIntegrals
from icipt2.method import nevpt2 as nevpt2_module
from icipt2.method.nevpt2 import Request, Unfinished, nevpt2
from icipt2.method.nevpt2.policy import NEVPT2
from icipt2.model.molecular import MolecularOrbitals
from icipt2.pyscf import FCISolver
from icipt2.workflow import dynamic
from tests.reference.builders import resources
from tests.reference.nevpt2 import effective_hamiltonian, frozen_core_nevpt2
from tests.support import C2, assert_close, change_policy, command

WATER = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"
SMALL = {"atoms": WATER, "basis": "6-31g", "active": {"electrons": 4, "orbitals": 4}}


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


def correction(arguments, error=0, seed=0, threads=2):
    wave, *rest = arguments
    return nevpt2(wave, 0, *rest, Unfinished(Request(error, seed)), resources(threads))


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
    found = correction(arguments)
    assert_close([found.classes[name] for name in expected], list(expected.values()), 1e-9)
    assert_close(mrpt.NEVPT(casci).kernel(), found.energy, 1e-12)


@pytest.mark.long
def test_samples_have_honest_errors_and_ignore_the_threads(monkeypatch, truncated):
    arguments = truncated[1]
    exact = correction(arguments).energy
    change_policy(monkeypatch, NEVPT2, few_determinants=0, pilot_draws=1000, first_draws=3000)
    found = [correction(arguments, 1e-2, seed, 1) for seed in range(40)]
    deviations = np.array([(each.energy - exact) / each.error for each in found])
    assert abs(deviations.mean()) < 0.5 and 0.7 < deviations.std() < 1.4
    assert_close(correction(arguments, 1e-2, 0, 3).energy, found[0].energy, 1e-13)
    tighter = correction(arguments, found[0].error / 5)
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
    [
        ({"integrals": C2, "dynamic": "nevpt2"}, "give `molecule`"),
        ({"integrals": C2, "dynamic": "caspt2"}, "'nevpt2'"),
        ({"molecule": SMALL, "dynamic": {"frozen": 4}}, "only 3 orbitals lie below"),
        ({"molecule": SMALL, "dynamic": {"frozen": [1]}}, "write `core`, or the number"),
    ],
)
def test_bad_requests(settings, message):
    with pytest.raises(InputError, match=message):
        icipt2.run(settings)


def test_approx_hessian_leaves_the_integrals_exact(truncated):
    scf = truncated[0]._scf
    fitted = mcscf.approx_hessian(mcscf.CASSCF(scf, 2, 2).set(fcisolver=FCISolver(scf.mol, 0)), "weigend").run()
    plain = mcscf.CASCI(scf, 2, 2).run(fitted.mo_coeff)
    assert_close(mrpt.NEVPT(fitted).kernel(), mrpt.NEVPT(plain).kernel(), 1e-7)


@pytest.mark.parametrize(("frozen", "count"), [("core", 1), (2, 2), (3, 3)])
def test_a_frozen_core_is_pyscfs_with_those_orbitals_folded_in(tmp_path, frozen, count):
    settings = {"molecule": SMALL, "cmin": 0, "output": tmp_path / "job.h5"}
    icipt2.run(settings | {"dynamic": True})
    found = icipt2.run(settings | {"dynamic": {"frozen": frozen}}).states[0].dynamic
    casci = mcscf.CASCI(gto.M(atom=WATER, basis="6-31g", verbose=0).RHF().run(conv_tol=1e-11), 4, 4).run()
    assert found.frozen == count
    assert_close(found.energy, frozen_core_nevpt2(casci, count), 1e-7)


def test_the_core_is_frozen_only_where_it_is_not_active():
    molecule = SMALL | {"basis": "sto-3g", "active": {"electrons": 10, "orbitals": 6}}
    settings = {"molecule": molecule, "cmin": 0, "dynamic": {"frozen": "core"}}
    counts = [icipt2.run(settings | {"orbitals": {"frozen": n}}).states[0].dynamic.frozen for n in (0, 1, 2)]
    assert counts == [0, 1, 1]


@pytest.mark.long
def test_the_components_of_a_term_get_their_mean():
    molecule = {"atoms": "C 0 0 0", "basis": "cc-pvdz", "active": {"electrons": 4, "orbitals": 4}, "orbitals": "casscf"}
    states = [{"irrep": "Ag", "roots": 3}, *({"irrep": irrep} for irrep in ("B1g", "B2g", "B3g"))]
    results = icipt2.run({"molecule": molecule, "states": states, "cmin": 0, "dynamic": "nevpt2"})
    term = [state for state in results.states if state.term == "1D"]
    assert len(term) == 5
    assert np.ptp([state.dynamic.energy for state in term]) > 1e-5
    assert_close(
        [state.best_energy for state in term], np.mean([each.energy + each.dynamic.energy for each in term]), 1e-8
    )
    assert results.states[2].dynamic.gap_ev > 0.5


@pytest.mark.parametrize(("electrons", "orbitals", "spin"), [(4, 4, 0), (3, 3, 1), (1, 2, 1)])
def test_the_quasi_degenerate_form_equals_a_twin_in_determinants(electrons, orbitals, spin):
    places = np.random.default_rng(electrons).normal(1.3 * np.arange(7)[:, None] * [0, 0, 1], 0.25)
    atoms, charge = [f"H {x} {y} {z}" for x, y, z in places], 3 - electrons
    molecule = {
        "atoms": atoms,
        "basis": "sto-3g",
        "charge": charge,
        "active": {"electrons": electrons, "orbitals": orbitals},
    }
    settings = {"molecule": molecule, "states": {"roots": min(orbitals, 3)}, "cmin": 0, "properties": True}
    states = icipt2.run(settings | {"dynamic": "qd-nevpt2"}).states
    scf = gto.M(atom=atoms, basis="sto-3g", charge=charge, spin=spin, verbose=0).RHF().run(conv_tol=1e-12)
    effective, dipoles = effective_hamiltonian(scf, electrons, orbitals, len(states))
    values, vectors = np.linalg.eigh((effective + effective.T) / 2)
    assert np.abs(values - np.sort(np.diag(effective))).max() > 1e-6
    ordered = sorted(states, key=lambda state: state.best_energy)
    assert_close([state.best_energy for state in ordered], values, 2e-7)
    assert_close([state.dipole for state in ordered], np.einsum("am,kab,bm->mk", vectors, dipoles, vectors), 2e-5)
    assert_close([np.abs(list(state.dynamic.mixing.values())) for state in ordered], np.abs(vectors.T), 1e-5)


@pytest.mark.long
def test_sampled_couplings_are_the_whole_ones_within_the_error(monkeypatch):
    molecule = SMALL | {"active": {"electrons": 6, "orbitals": 6}}
    settings = {"molecule": molecule, "states": {"roots": 2}, "cmin": 0}
    whole = icipt2.run(settings | {"dynamic": {"method": "qd-nevpt2", "error": 0}}).states[0].dynamic.couplings[1]
    change_policy(monkeypatch, NEVPT2, few_determinants=0, pilot_draws=300, first_draws=500, smallest_sample=5)
    sampled = icipt2.run(settings | {"dynamic": {"method": "qd-nevpt2", "error": 3e-4}}).states[0].dynamic.couplings[1]
    assert 0 < abs(sampled - whole) < 9e-4


@pytest.mark.long
def test_a_ladder_is_extrapolated_survives_a_stop_and_shows_everywhere(tmp_path, monkeypatch):
    molecule = SMALL | {"active": {"electrons": 8, "orbitals": 8}}
    settings = {"molecule": molecule, "cmin": [8e-3, 4e-3, 2e-3, 1e-3], "dynamic": {"frozen": "core"}}
    begun, sweep = [], nevpt2_module.Sampler.__call__

    def counted(self, perturbers):
        begun.append(type(perturbers))
        if len(begun) == 4:
            raise icipt2.Stopped("by the test")
        return sweep(self, perturbers)

    monkeypatch.setattr(nevpt2_module.Sampler, "__call__", counted)
    with pytest.raises(icipt2.Stopped):
        icipt2.run(settings := settings | {"output": tmp_path / "job.h5"})
    found = icipt2.run(settings).states[0].dynamic
    assert len(begun) == 4 * 2 + 1
    exact = icipt2.run(settings | {"cmin": 0, "output": None}).states[0].dynamic
    assert abs(found.extrapolation.energy - exact.energy) < found.extrapolation.error < 5e-3
    assert abs(found.total - exact.total) < found.total_error
    rows = list(csv.DictReader(command("show", settings["output"], "--csv").stdout.splitlines()))
    assert [float(row["nevpt2"]) for row in rows] == [step.energy for step in found.steps]
    assert float(rows[0]["total_with_nevpt2"]) == found.total
    assert f"{found.extrapolation.energy:.8f} +-" in format_results(icipt2.load(settings["output"]))
    plot_results(icipt2.load(settings["output"]), tmp_path / "job.svg")
    assert "NEVPT2" in (tmp_path / "job.svg").read_text()
