"""The HDF5 checkpoint. docs/results.md gives the layout; a change to it needs a new FORMAT_VERSION."""

from __future__ import annotations

import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..method.nevpt2 import Unfinished
from ..method.orbitals.trials import NO_FIRST_ENERGIES, Trial
from ..method.start.verdict import Verdict
from ..method.variational import Round
from ..model.operators import Moments
from ..model.point_groups import TermTable
from ..model.results import ActiveOrbital, Analysis, Dynamic, Properties, Results
from ..model.space import CsfSpace, WaveFunction
from ..model.symmetry import Numbering
from .appending import GrowingFile, Version
from .hdf5 import CHECKPOINT, json_text, put_json, reader_of, reading
from .record import CasscfRecord, CharacterRecord, Correction, EntryRecord, RunRecord, StepRecord

MOMENTS = ("dipole", "spin_orbit", "angular_momentum")


def write_checkpoint(path: Path, record: RunRecord, results: Results) -> None:
    """Replace the checkpoint by a whole new one."""
    extend_checkpoint(GrowingFile(path, CHECKPOINT), record, results)


def extend_checkpoint(checkpoint: GrowingFile, record: RunRecord, results: Results) -> None:
    """Save the record as the file's next version, without writing again the wave functions that it has."""
    checkpoint.save(lambda version: _put_record(version, record, results))


def _put_record(version: Version, record: RunRecord, results: Results) -> None:
    file = version.root
    put_json(file, "input", record.settings)
    put_json(file, "results", results.as_dict())
    put_json(file, "warnings", record.warnings)
    source = {"digest": record.digest, "numbering": asdict(record.numbering)}
    put_json(file, "source", source | ({"files": record.files} if record.files else {}))
    version.put(file, irreps=record.irreps, active=record.active, molecular_orbitals=record.molecular_orbitals)
    if record.n_closed:
        file.attrs["n_closed"] = record.n_closed
    if casscf := record.casscf:
        put_json(group := file.create_group("casscf"), "progress", asdict(replace(casscf, trial=None, start=None)))
        version.put(group, start=casscf.start)
        if casscf.trial:
            _put_trial(version, group.create_group("trial"), casscf.trial)
    if moments := record.moments:
        put_json(group := file.create_group("moments"), "about", {"stamp": moments.stamp, "terms": moments.terms})
        version.put(group, **{name: getattr(moments, name) for name in MOMENTS})
    if record.term_table:
        put_json(file, "terms", asdict(record.term_table))
    if record.characters:
        put_json(file, "characters", list(map(asdict, record.characters)))
    for index, entry in enumerate(record.entries):
        group = file.create_group(f"states/{index}")
        _put_entry(version, group, entry)
        fits = [state.extrapolation for state in results.states if state.entry == index]
        version.put(group, extrapolation=np.array([[fit.energy, fit.error] if fit else [np.nan] * 2 for fit in fits]))


def _given_fields(item: Analysis | Verdict) -> dict[str, Any]:
    """A field that is None is left to its default."""
    return {name: value for name, value in asdict(item).items() if value is not None}


def _put_wave(version: Version, group: h5py.Group, wave: WaveFunction) -> None:
    space = wave.space
    group.attrs.update(n_orbitals=space.n_orbitals, multiplicity=space.spin + 1)
    version.put(group, configurations=space.configs, offsets=space.offsets, paths=space.paths)
    version.put(group, coefficients=wave.coefficients, e_var=wave.energies)


def _put_round(version: Version, group: h5py.Group, last: Round | None) -> None:
    if last:
        _put_wave(version, inner := group.create_group("round"), last.wave)
        inner.attrs.update(cmin=last.cmin, count=last.count, settled=last.settled)


def _put_entry(version: Version, group: h5py.Group, entry: EntryRecord) -> None:
    irrep = -1 if entry.irrep is None else entry.irrep
    group.attrs.update(multiplicity=entry.spin + 1, irrep_index=irrep, pending_seconds=entry.pending_seconds)
    if entry.n_roots is not None:
        group.attrs.update(entry=entry.item, n_roots=entry.n_roots, copying=entry.is_copying)
    if entry.next_cmin is not None:
        group.attrs["next_cmin"] = entry.next_cmin
    version.put(group, rotation=entry.rotation)
    put_json(group, "analysis", list(map(_given_fields, entry.analyses)))
    _put_round(version, group, entry.round)
    trials, steps = group.create_group("trials"), group.create_group("steps")
    for number, trial in enumerate(entry.trials):
        _put_trial(version, trials.create_group(str(number)), trial)
    for number, step in enumerate(entry.steps):
        _put_step(version, steps.create_group(str(number)), step)


def _put_trial(version: Version, group: h5py.Group, trial: Trial) -> None:
    version.put(group, rotation=trial.rotation)
    group.attrs.update(name=np.bytes_(trial.name), price=trial.price)
    put_json(group, "search", {"verdicts": list(map(_given_fields, trial.verdicts)), "pace": trial.first_energies})
    _put_round(version, group, trial.round)
    waves = group.create_group("waves")
    for member, wave in enumerate(trial.waves):
        _put_wave(version, waves.create_group(str(member)), wave)


def _put_step(version: Version, group: h5py.Group, step: StepRecord) -> None:
    _put_wave(version, group, step.wave)
    version.put(group, rotation=step.rotation, previous_roots=step.previous_roots)
    version.put(group, hamiltonian_bytes=np.array([step.stored_bytes]))
    group.attrs.update(cmin=step.cmin, converged=step.converged, n_csf_unpruned=step.n_unpruned)
    group.attrs.update(variational_seconds=step.variational_seconds, pt2_seconds=step.pt2_seconds)
    version.put(group.create_group("class_sums"), **step.class_sums)
    for name in ("properties", "dynamic", "unfinished_dynamic"):
        if by_root := getattr(step, name):
            put_json(group, name, {root: asdict(each) for root, each in by_root.items()})
    if step.terms:
        put_json(group, "terms", step.terms)
    if correction := step.correction:
        group.attrs["pt2_target"] = correction.target
        version.put(group, e_pt2=correction.energies, e_pt2_error=correction.errors)
        version.put(group, e_total=step.wave.energies + correction.energies)
        version.put(group, e_pople=correction.pople, iterations=correction.iterations)


def _optional(group: h5py.Group, name: str) -> Any:
    return group[name][()] if name in group else None


def _numbered(group: h5py.Group) -> list[h5py.Group]:
    return [group[str(number)] for number in range(len(group))]


def read_results(path: Path) -> Results:
    """Return the results in a checkpoint, without loading any wave function."""
    with reading(path, CHECKPOINT) as file:
        return _get_results(file)


def _get_results(file: h5py.File) -> Results:
    results: Results = reader_of(Results).validate_json(json_text(file, "results"))
    return results


def read_checkpoint(path: Path, *, with_ladders: bool = True) -> RunRecord:
    """Return the record of a run. Without its ladders it has no wave functions, and is quickly read."""
    with reading(path, CHECKPOINT) as file:
        source, results = json.loads(json_text(file, "source")), _get_results(file)
        return RunRecord(
            json.loads(json_text(file, "input")),
            source["digest"],
            file["irreps"][()],
            file["active"][()],
            Numbering(**source["numbering"]),
            [_get_entry(group, index) for index, group in enumerate(_numbered(file["states"])) if with_ladders],
            _optional(file, "molecular_orbitals"),
            results.wall_seconds,
            results.peak_memory_bytes,
            results.finished,
            _get_warnings(file, results),
            results.runners_up,
            results.axes,
            n_closed=int(file.attrs.get("n_closed", 0)),
            casscf=_get_casscf(file["casscf"]) if "casscf" in file else None,
            moments=_get_moments(file["moments"]) if "moments" in file else None,
            files=source.get("files", []),
            version=int(file.attrs["format_version"]),
            term_table=_optional_json(file, "terms", TermTable),
            characters=_optional_json(file, "characters", list[CharacterRecord]) or [],
        )


def _get_casscf(group: h5py.Group) -> CasscfRecord:
    trial = _get_trial(group["trial"]) if "trial" in group else None
    progress = CasscfRecord(**json.loads(json_text(group, "progress")))
    orbitals = reader_of(list[ActiveOrbital]).validate_python(progress.orbitals)
    return replace(progress, trial=trial, start=_optional(group, "start"), orbitals=orbitals)


def _get_moments(group: h5py.Group) -> Moments:
    return Moments(**json.loads(json_text(group, "about")), **{name: _optional(group, name) for name in MOMENTS})


def _optional_json(group: h5py.Group, name: str, kind: Any) -> Any:
    return reader_of(kind).validate_json(json_text(group, name)) if name in group else None


def _get_warnings(file: h5py.File, results: Results) -> list[str]:
    """Those that outlast a restart. Format 1 keeps all in the results, where one fixed text marks the passing kind."""
    if "warnings" in file:
        return list(json.loads(json_text(file, "warnings")))
    return [warning for warning in results.warnings if "stopped at the memory limit" not in warning]


def _get_wave(group: h5py.Group) -> WaveFunction:
    arrays = (group[name][()] for name in ("configurations", "offsets", "paths"))
    space = CsfSpace(int(group.attrs["n_orbitals"]), int(group.attrs["multiplicity"]) - 1, *arrays)
    wave = WaveFunction(space, group["coefficients"][()], group["e_var"][()])
    if wave.coefficients.shape != (wave.n_roots, space.offsets[len(space.configs)]) or space.offsets[-1] != len(space):
        raise ValueError(f"the arrays of {group.name} do not match")
    return wave


def _get_round(group: h5py.Group) -> Round | None:
    if "round" not in group:
        return None
    state = group["round"].attrs
    return Round(_get_wave(group["round"]), float(state["cmin"]), int(state["count"]), bool(state["settled"]))


def _get_trial(group: h5py.Group) -> Trial:
    """Return an orbital trial. Format 1 has no `search`, and so no runners-up and no first energies."""
    search = json.loads(json_text(group, "search")) if "search" in group else {}
    return Trial(
        group.attrs["name"].decode(),
        group["rotation"][()],
        [_get_wave(wave) for wave in _numbered(group["waves"])],
        float(group.attrs["price"]),
        _get_round(group),
        reader_of(tuple[Verdict, ...]).validate_python(search.get("verdicts", [])),
        tuple(search.get("pace", NO_FIRST_ENERGIES)),
    )


def _get_entry(group: h5py.Group, index: int) -> EntryRecord:
    irrep = int(group.attrs["irrep_index"])
    return EntryRecord(
        int(group.attrs["multiplicity"]) - 1,
        int(group.attrs.get("entry", index)),
        None if irrep < 0 else irrep,
        int(group.attrs["n_roots"]) if "n_roots" in group.attrs else None,
        bool(group.attrs.get("copying", False)),
        _optional(group, "rotation"),
        _get_round(group),
        float(group.attrs["pending_seconds"]),
        [_get_trial(trial) for trial in _numbered(group["trials"])],
        [_get_step(step) for step in _numbered(group["steps"])],
        reader_of(list[Analysis]).validate_json(json_text(group, "analysis")),
        float(group.attrs["next_cmin"]) if "next_cmin" in group.attrs else None,
    )


def _get_step(group: h5py.Group) -> StepRecord:
    attributes, correction = group.attrs, None
    if "pt2_target" in attributes:
        extras = _optional(group, "e_pople"), _optional(group, "iterations")
        correction = Correction(group["e_pt2"][()], group["e_pt2_error"][()], float(attributes["pt2_target"]), *extras)
    return StepRecord(
        float(attributes["cmin"]),
        _get_wave(group),
        group["rotation"][()],
        group["previous_roots"][()],
        bool(attributes["converged"]),
        int(attributes["n_csf_unpruned"]),
        float(attributes["variational_seconds"]),
        float(attributes["pt2_seconds"]),
        {name: group["class_sums"][name][()] for name in group["class_sums"]},
        correction,
        int(group["hamiltonian_bytes"][0]) if "hamiltonian_bytes" in group else 0,
        properties=_optional_json(group, "properties", dict[int, Properties]) or {},
        dynamic=_optional_json(group, "dynamic", dict[int, Dynamic]) or {},
        unfinished_dynamic=_optional_json(group, "unfinished_dynamic", dict[int, Unfinished]) or {},
        terms=json.loads(json_text(group, "terms")) if "terms" in group else [],
    )
