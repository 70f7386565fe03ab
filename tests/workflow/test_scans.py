"""`scan`: its input, its points' files, the curves through them and a diatomic molecule's constants."""

import csv
import json
import subprocess

import numpy as np
import pytest
import yaml
from pyscf import gto, mcscf, scf
from pyscf.tools import fcidump

import icipt2
from icipt2.errors import InputError, Stopped
from icipt2.method.curves import with_constants
from icipt2.model.results import Extrapolation, Results, Seconds, State, Step
from icipt2.model.scans import Curve, Diatomic, Point
from icipt2.model.units import HARTREE_IN_WAVENUMBERS
from icipt2.workflow import ladder
from tests.support import C2, C2_ROOTS, ICIPT2, assert_close, command

EXACT = [1e-3, 1e-8]


def diatomic(first, second, distances, basis="sto-3g", **settings):
    molecule = {"atoms": [f"{first} 0 0 0", f"{second} 0 0 $r"], "basis": basis} | settings.pop("molecule", {})
    return {"scan": {"r": distances}, "molecule": molecule, "cmin": EXACT} | settings


def energies_along(scan, curve):
    return [point.results.states[at].energy for point, at in zip(scan.points, curve.states, strict=True)]


def mean_field(first, second, distance, basis="sto-3g"):
    return scf.RHF(gto.M(atom=f"{first} 0 0 0; {second} 0 0 {distance}", basis=basis, symmetry=True, verbose=0)).run()


@pytest.mark.long
def test_points_are_single_runs_and_pyscfs_full_ci(caplog):
    distances = [1.2, 1.6, 2.4, 3.5]
    with caplog.at_level("INFO"):
        scan = icipt2.run(diatomic("Li", "H", distances, "6-31g"))
    exact = [mcscf.CASCI(mean_field("Li", "H", r, "6-31g"), 11, 4).kernel()[0] for r in distances]
    assert_close(energies_along(scan, scan.curves[0]), exact, 1e-7)
    assert [point.values for point in scan.points] == [{"r": r} for r in distances]
    assert (scan.finished, scan.warnings, scan.curves[0].term) == (True, [], "1Sigma+")
    assert caplog.text.count("the neighbour's orbitals") == 3


@pytest.mark.long
@pytest.mark.parametrize("source", ["molecule", "files"])
def test_sigma_and_delta_of_c2_cross_whichever_way_the_scan_runs(tmp_path, source):
    distances = [1.3, 1.5, 1.7, 1.9, 2.1]
    settings = diatomic("C", "C", distances, orbitals={"frozen": 2}, states={"irrep": 1, "roots": 3})
    if source == "files":
        for r in distances:
            molecule = gto.M(atom=f"C 0 0 0; C 0 0 {r}", basis="sto-3g", symmetry="D2h", verbose=0)
            fcidump.from_scf(scf.RHF(molecule).run(), str(tmp_path / f"c2-{r}.dump"), molpro_orbsym=True)
        settings |= {"molecule": None, "integrals": f"{tmp_path}/c2-${{r}}.dump", "orbitals": {}}
    out, back = (icipt2.run(settings | {"scan": {"r": own}}) for own in (distances, distances[::-1]))
    for scan in (out, back):
        for curve in scan.curves:
            assert {point.results.states[at].term for point, at in zip(scan.points, curve.states, strict=True)} == {
                curve.term
            }
    curves = [
        sorted((each.term, energies_along(scan, each)[::step]) for each in scan.curves)
        for scan, step in ((out, 1), (back, -1))
    ]
    assert [term for term, _ in curves[0]] == ["1Delta_g", "1Sigma_g+", "1Sigma_g+"]
    assert_close(*([energies for _, energies in own] for own in curves), 1e-6)
    delta, sigma, _ = (np.array(energies) for _, energies in curves[0])
    assert (delta > sigma)[0] and (delta < sigma).any()


@pytest.mark.long
def test_the_lowest_state_is_sought_anew_at_each_point():
    settings = diatomic("C", "C", [1.3, 1.9], orbitals={"frozen": 2})
    scan, alone = (icipt2.run(settings | {"scan": {"r": own}}) for own in ([1.3, 1.9], [1.9]))
    assert_close(scan.points[1].results.states[0].energy, alone.points[0].results.states[0].energy, 1e-8)
    assert [(curve.term, curve.states) for curve in scan.curves] == [("1Sigma_g+", [0, None]), ("1Delta_g", [None, 0])]


def test_constants_are_those_of_a_morse_curve_within_their_errors():
    depth, width, r_e, mass = 0.3, 1.3, 2.1, 12_000.0
    exact = np.array([r_e, width * np.sqrt(2 * depth / mass), width**2 / (2 * mass)]) * [
        1,
        *[HARTREE_IN_WAVENUMBERS] * 2,
    ]
    random, covered = np.random.default_rng(0), []
    for _ in range(40):
        points, error = [], 10 ** random.uniform(-8, -4)
        for r in r_e + random.uniform(-0.05, 0.05) + np.linspace(-0.3, 0.45, random.integers(5, 12)):
            energy = depth * (1 - np.exp(-width * (r - r_e))) ** 2 + random.normal() * error / 2
            step = Step(0, 1, 1, 1, 1, energy, 0, 0, energy, Seconds(0, 0), 1, True)
            state = State(1, 1, 0, [step], Extrapolation(energy, error, 3, 0), 0)
            points.append(Point({"r": r}, "", Results([state], 0, 0, "icipt2", True), distance=r))
        curve = with_constants(Curve([0] * len(points)), points, Diatomic(mass, "bohr", 1.0))
        misses = np.abs([curve.r_e, curve.omega_e_cm, curve.omega_x_cm] - exact)
        covered += list(misses <= [curve.r_e_error, curve.omega_e_error_cm, curve.omega_x_error_cm])
        assert error > 1e-6 or len(points) < 7 or (misses < [1e-4, 0.5, 0.3]).all()
    assert np.mean(covered) >= 0.9


@pytest.mark.long
def test_four_points_have_an_error_that_covers_seven():
    """Here a parabola and a cubic in 1 / r agree by chance."""
    molecule = {"atoms": "Li 0 0 0; H 0 0 $r", "basis": "6-31g"}
    scan = icipt2.run({"scan": {"r": {"from": 1.4, "to": 2, "points": 7}}, "molecule": molecule, "cmin": 0})
    few = with_constants(Curve([0] * 4), scan.points[::2], scan.diatomic)
    assert_close(scan.curves[0].omega_e_cm, 1280.4, 0.3)  # from PySCF's full CI
    assert 3 < abs(few.omega_e_cm - 1280.4) < few.omega_e_error_cm


@pytest.mark.long
def test_hydrogens_constants_follow_the_unit_and_the_isotope():
    distances = np.linspace(0.6, 0.95, 8)
    light = icipt2.run(diatomic("H", "H", distances, "cc-pvdz")).curves[0]
    heavy = icipt2.run(diatomic("D", "D", distances / 0.529177211, "cc-pvdz", molecule={"unit": "bohr"})).curves[0]
    step = 0.003  # PySCF's curvature, in Eh / angstrom^2
    near = [mcscf.CASCI(mean_field("H", "H", light.r_e + at * step, "cc-pvdz"), 10, 2).kernel()[0] for at in (-1, 0, 1)]
    omega = np.sqrt(np.diff(near, 2)[0] / step**2 * 0.529177211**2 / 918.576) * HARTREE_IN_WAVENUMBERS
    assert abs(near[2] - near[0]) < 1e-6
    assert_close(light.omega_e_cm, omega, 2)
    assert_close([heavy.r_e * 0.529177211, heavy.omega_e_cm / light.omega_e_cm], [light.r_e, 0.70738], 1e-4)


def test_a_changed_active_space_is_named():
    """The two highest orbitals of HF are its pi pair, until the bond breaks."""
    molecule = {"active": {"electrons": 4, "orbitals": 3}}
    scan = icipt2.run(diatomic("F", "H", [0.9, 1.0, 2.5], "6-31g", molecule=molecule))
    assert [warning.split(":")[0] for warning in scan.warnings] == ["point 2 (r = 2.5)"]


@pytest.mark.long
@pytest.mark.parametrize("symmetry", [True, False])
def test_irreps_keep_their_axes_along_a_distortion(symmetry):
    """The first point is planar. After it the molecule is D2, and PySCF's axes trade places as it grows."""
    atoms = ["H 0.5 0.7 $c", "H -0.5 -0.7 $c", "H 0.5 -0.7 -$c", "H -0.5 0.7 -$c"]
    settings = {"molecule": {"atoms": atoms, "basis": "sto-3g"}, "symmetry": symmetry, "cmin": 0}
    states = {"multiplicity": 3, "irrep": "all", "roots": 3}
    scan = icipt2.run(settings | {"scan": {"c": [0, 0.45, 0.48, 0.52, 0.55]}, "states": states})
    assert scan.diatomic is None
    for curve in scan.curves:
        energies = np.array(energies_along(scan, curve))[1:]
        slopes = np.diff(energies) / [0.03, 0.04, 0.03]
        assert np.ptp(slopes) < 0.15


@pytest.mark.long
@pytest.mark.parametrize(("key", "values"), [("charge", [0, 2, 1]), ("multiplicity", [1, 3])])
def test_a_neighbour_of_another_charge_or_spin_gives_no_state(key, values):
    molecule = {"atoms": ["Li 0 0 0", "H 0 0 1.6"], "basis": "sto-3g"}
    scan = icipt2.run({"scan": {"x": values}, "molecule": molecule | {key: "$x"}, "cmin": EXACT})
    alone = [icipt2.run({"molecule": molecule | {key: value}, "cmin": EXACT}).states[0].energy for value in values]
    assert_close([point.results.states[0].energy for point in scan.points], alone, 1e-8)


@pytest.mark.long
def test_casscf_continues_from_its_neighbour():
    molecule = {"active": {"electrons": 6, "orbitals": 6}, "orbitals": "casscf"}
    distances = [1.1, 1.2, 1.4]
    scan = icipt2.run(diatomic("N", "N", distances, "6-31g", molecule=molecule, cmin=0))
    exact = [mcscf.CASSCF(mean_field("N", "N", r, "6-31g"), 6, 6).kernel()[0] for r in distances]
    assert_close(energies_along(scan, scan.curves[0]), exact, 1e-6)
    assert not scan.warnings


@pytest.mark.long
def test_a_scan_restarts_takes_new_points_and_refuses_another_input(tmp_path, monkeypatch):
    settings = diatomic("Li", "H", [1.4, 1.8], output=tmp_path / "scan.h5", cmin=[1e-2, 1e-3])
    whole, correct, calls = icipt2.run(settings | {"output": None}), ladder.correct, []

    def stop_at_the_fourth(*arguments):
        calls.append(0)
        if len(calls) == 4:
            raise Stopped("by the test")
        return correct(*arguments)

    monkeypatch.setattr(ladder, "correct", stop_at_the_fourth)
    with pytest.raises(Stopped):
        icipt2.run(settings)
    assert [point.is_finished for point in icipt2.load(tmp_path / "scan.h5").points] == [True, False]
    scan = icipt2.run(settings)
    assert_close(*(energies_along(each, each.curves[0]) for each in (scan, whole)), 1e-9)
    longer = icipt2.run(settings | {"scan": {"r": [1.2, "1.40", 1.8]}})
    assert (len(calls), longer.finished) == (7, True)
    assert longer.points[1].results.states[0].steps == scan.points[0].results.states[0].steps
    other = settings | {"orbitals": {"frozen": 1}, "scan": {"r": [1.8, 2.0]}}
    with pytest.raises(InputError, match=r"orbitals\.frozen is 0 there and 1 here"):
        icipt2.run(other, point=1)
    assert [point.is_finished for point in icipt2.run(other, point=1, fresh=True).points] == [False, True]
    (tmp_path / "scan.h5").unlink()
    with pytest.raises(InputError, match=r"molecule\.basis is sto-3g there"):
        icipt2.run(other | {"molecule": other["molecule"] | {"basis": "6-31g"}}, point=0)


@pytest.mark.long
def test_points_that_run_at_once_lose_nothing_and_a_failure_stops_no_other(tmp_path):
    names = ["=a b", "$name: [x] #$", "missing", "../it's"]
    (folder := tmp_path / "job").mkdir()
    for name in (name for name in names if name != "missing"):
        (folder / f"{name}.gz").write_bytes(C2.read_bytes())
    document = {"scan": {"name": names}, "integrals": "${name}.gz", "cmin": EXACT, "threads": 1}
    (path := folder / "scan.yaml").write_text(yaml.safe_dump(document))
    assert "point 2 will fail" in command("check", path).stderr
    jobs = [subprocess.Popen([*ICIPT2, "run", path, "--quiet", "--fresh", "--point", str(at)]) for at in range(4)]
    assert [job.wait() for job in jobs] == [0, 0, 2, 0]
    done = command("run", path, "--json", status=2)
    assert "point 2 (name = missing) failed" in done.stderr
    output = path.with_suffix(".h5").rename(tmp_path / "moved.h5")
    shown = json.loads(command("show", output, "--json").stdout)
    assert shown == json.loads(done.stdout)
    assert [point["values"]["name"] for point in shown["points"]] == names
    assert (shown["curves"][0]["states"], shown["curves"][0]["r_e"]) == ([0, 0, None, 0], None)
    rows = list(csv.DictReader(command("show", output, "--csv").stdout.splitlines()))
    assert [row["name"] for row in rows] == ["'=a b", names[1], names[3]]
    assert_close([float(row["energy"]) for row in rows], C2_ROOTS[1, 1][0], 1e-8)
    assert "Point 2 failed" in command("show", output).stdout
    command("plot", output, "-o", tmp_path / "scan.png")
    assert "output of a scan" in command("export", output, "--csfs", tmp_path / "csfs", status=2).stderr


def test_values_may_be_a_range_and_names_may_have_braces_within_brackets(tmp_path):
    text = "scan: {r: {from: 0.7, to: 1.0, points: 4}}\nmolecule: {atoms: [H 0 0 0, H 0 0 ${r}], basis: sto-3g}\n"
    (path := tmp_path / "scan.yaml").write_text(text)
    assert [point.values["r"] for point in icipt2.run(path).points] == [0.7, 0.8, 0.9, 1.0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"scan": {"x": [1, 2]}}, r"no value of the input has \$x"),
        ({"scan": {"r": [1, 2], "s": [1]}}, "advance together"),
        ({"scan": {"r": [1, 1.0]}}, "points 0 and 1 are the same"),
        ({"scan": {"r": {"from": 1, "to": 2}}}, "whole number `points`"),
        ({"scan": [1, 2]}, "give each name its values"),
        ({"cmin": "$rr"}, "cmin: `scan` has no name rr"),
        ({"cmin": "$r"}, "cmin.*This is at the point with r = 1.0"),
        ({"output": "$r.h5"}, "one output for all"),
    ],
)
def test_a_faulty_scan_is_refused_before_any_point(changes, message):
    with pytest.raises(InputError, match=message):
        icipt2.run(diatomic("H", "H", [0.5, 1.0]) | changes)
