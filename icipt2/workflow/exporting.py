"""`export`: the files that were asked for, from a checkpoint and, where they need them, its integrals or molecule."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..files.atomic import check_writable
from ..files.checkpoint import read_checkpoint
from ..files.density_export import write_rdm
from ..files.exports import Exported
from ..files.molden import write_molden
from ..files.operators import operator_files
from ..files.record import RunRecord
from ..files.trexio_export import Contents, write_trexio
from ..input.geometry import mean_field_of
from ..input.key_rules import Rule, rule_for
from ..input.settings import Settings
from ..input.yaml_input import Origin
from ..method.orbitals.outer import canonical
from ..method.properties.density import summed_density, turned
from ..method.tracking import diagonalize_in_blocks
from ..model.arrays import Bytes
from ..model.molecular import MolecularOrbitals
from ..model.source import Source
from ..model.symmetry import Numbering
from ..runtime.communicator import Communicator
from ..runtime.extras import require_extra
from ..runtime.listener import Listener
from ..runtime.resources import Resources
from .job import load_source, resources_for
from .own_files import is_among, is_an_input, named_files
from .spectrum import ladder_states, reported

# With more orbitals, the integrals of a TREXIO file take over a gigabyte, and it gets no virtual ones.
MOST_TREXIO_ORBITALS = 160


def export(
    checkpoint: Path,
    state: int,
    targets: dict[str, Path],
    threshold: float,
    listener: Listener,
    *,
    root: int = 0,
    rdm3: bool = False,
) -> None:
    """Write the last step of one entry of `states` to the `targets`, which are paths by the name of their format."""
    record = read_checkpoint(checkpoint)
    exported, root = _chosen(record, state, root, is_single="trexio" in targets)
    # The run's limits were those of another job, perhaps on another machine.
    settings = Settings.model_validate(
        _relocated(record.settings, checkpoint.parent) | {"memory": None, "threads": None}
    )
    _check(targets, [checkpoint, *map(Path, record.files), *named_files(settings)], settings)
    settings = settings.model_copy(update={"operators": None, "spin_orbit": None})
    with (resources := resources_for(settings, Communicator(), listener)).in_use():
        if targets.keys() & {"fcidump", "trexio", "molden"}:
            _with_source(checkpoint, exported, root, targets, settings, resources)
        if "csfs" in targets:
            exported.write_csfs(targets["csfs"])
        if "determinants" in targets:
            exported.write_determinants(targets["determinants"], threshold)
        if "rdm" in targets:
            write_rdm(targets["rdm"], exported, resources, with_three=rdm3)


def _chosen(record: RunRecord, item: int, root: int, *, is_single: bool) -> tuple[Exported, int]:
    """Return the roots of an entry, and the place of one among them.

    An entry with `irrep: all` or a `term` has a wave function for each irrep, so it gives that root alone.
    """
    if not 0 <= item < len(record.settings["states"]):
        raise InputError(
            f"--state {item}: the entries of `states` are numbered 0 to {len(record.settings['states']) - 1}."
        )
    if not any(entry.finished_steps for entry in record.entries if entry.item == item):
        raise InputError(f"state {item} has no finished step yet. Let the run go on first.")
    if not (own := [each for each in reported(record, ladder_states(record)) if each.state.entry == item]):
        raise InputError(f"state {item} has no root in its window, so there is nothing to export.")
    if not 0 <= root < len(own):
        raise InputError(f"--root {root}: the roots of state {item} are numbered 0 to {len(own) - 1}.")
    if record.entries[item].n_roots is None:
        if root and not is_single:
            raise InputError(f"--root goes with --trexio FILE, as the other exports hold all roots of state {item}.")
        return Exported(record, item, record.roots_of(item)), root
    if not own[root].state.solved:
        first = next(each.state.root for each in own if each.state.level == own[root].state.level)
        raise InputError(f"--root {root} was not solved, as it is another component of root {first}. Export that one.")
    return Exported(record, own[root].ladder, np.array([own[root].root])), 0


def _relocated(document: Any, folder: Path, key: str = "") -> Any:
    """Return the settings with each file that is gone looked for beside the checkpoint: the folder may have moved."""
    if isinstance(document, dict):
        return {name: _relocated(value, folder, f"{key}{name}.") for name, value in document.items()}
    if (key == "operators." or rule_for(key[:-1]) is Rule.LOCATES) and not (path := Path(document)).exists():
        tails = (folder.joinpath(*path.parts[-count:]) for count in range(1, len(path.parts)))
        return str(next((each for each in tails if each.exists() or operator_files(each)), path))
    return document


def _check(targets: dict[str, Path], taken: list[Path], settings: Settings) -> None:
    for kind, path in targets.items():
        if is_among(path, taken) or is_an_input(path):
            raise InputError(
                f"--{kind} {path} would overwrite the checkpoint, one of its inputs or another export. Rename it."
            )
        taken.append(path)
        check_writable(path)
    if "trexio" in targets:
        require_extra("trexio", "trexio", "--trexio")
    if "molden" in targets and not settings.molecule:
        raise InputError("--molden needs a geometry and basis, which a file of integrals lacks. Run with `molecule`.")


def _with_source(
    checkpoint: Path, exported: Exported, root: int, targets: dict[str, Path], settings: Settings, resources: Resources
) -> None:
    record, origin = exported.record, Origin(str(checkpoint))
    source = load_source(settings, origin, resources, record)
    if source.digest != record.digest:
        raise InputError(f"{source.name} has changed since {checkpoint} was computed. Restore it.")
    source = replace(source, integrals=replace(source.integrals, irreps=record.irreps))
    if "fcidump" in targets:
        exported.write_fcidump(targets["fcidump"], source.integrals)
        if record.numbering.first == 0:
            resources.listener.warn(
                f"ORBSYM and ISYM in {targets['fcidump']} are PySCF's irrep ids plus 1. They multiply as Molpro's "
                "numbers do, but need not have the same names"
            )
    mean_field = mean_field_of(source.molecule, resources.memory) if source.molecule else None
    if "trexio" in targets:
        write_trexio(targets["trexio"], _trexio_contents(exported, root, source, mean_field, resources), resources)
    if "molden" in targets and source.orbitals:
        _write_molden(targets["molden"], exported, source.orbitals, mean_field, resources)


def _labels(numbering: Numbering, irreps: Bytes, subgroup: Bytes | None = None) -> list[str]:
    """Return the irreps' names, or their numbers where they are those of a subgroup, to which no name applies."""
    named = subgroup is None or len(set(subgroup)) == len(subgroup)
    return [(named and numbering.name(irrep)) or str(irrep + 1) for irrep in irreps.tolist()]


def _trexio_contents(exported: Exported, root: int, source: Source, mean_field: Any, resources: Resources) -> Contents:
    """Monte Carlo needs a molecule's closed and virtual orbitals too, so they are among the file's."""
    wave, numbering = exported.wave.roots(slice(root, root + 1)), exported.record.numbering
    occupations = np.diag(summed_density(wave, resources))
    if source.orbitals is None:
        integrals = source.integrals.frozen(exported.frozen).rotated(exported.rotation)
        return Contents(wave, integrals, _labels(numbering, integrals.irreps, exported.subgroup), occupations)
    from ..input.atomic_integrals import MeanFieldIntegrals

    orbitals = source.orbitals.with_active_turned(exported.record.active.tolist(), exported.rotation)
    places, n = orbitals.closed + orbitals.active + orbitals.virtual, len(orbitals.irreps)
    if orbitals.virtual and (n > MOST_TREXIO_ORBITALS or resources.free_bytes(5 * n**4) < 0):
        places = orbitals.closed + orbitals.active
        resources.listener.warn(f"the TREXIO file gets no virtual orbitals: the integrals of all {n} are too many")
    integrals = replace(orbitals, closed=[], active=places).hamiltonian(MeanFieldIntegrals(mean_field, resources))
    labels, coefficients = _labels(numbering, integrals.irreps, exported.subgroup), orbitals.coefficients[:, places]
    return Contents(wave, integrals, labels, occupations, len(orbitals.closed), mean_field.mol, coefficients)


def _write_molden(
    path: Path, exported: Exported, given: MolecularOrbitals, mean_field: Any, resources: Resources
) -> None:
    """The natural orbitals of the mean over the entry's roots, between canonical closed and virtual ones."""
    from ..input.atomic_integrals import MeanFieldIntegrals

    molecule, atomic = mean_field.mol, MeanFieldIntegrals(mean_field, resources)
    orbitals = given.with_active_turned(exported.record.active.tolist(), np.eye(len(exported.rotation)))
    density = summed_density(exported.wave, resources) / exported.wave.n_roots
    density = turned(density, exported.rotation.T)  # the molecule's orbitals have its whole symmetry
    fock = orbitals.core(atomic)[1] + orbitals.active_field(atomic, density)
    turn, occupations, active = canonical(orbitals, fock)[1], np.zeros(len(fock)), orbitals.active
    occupations[orbitals.closed] = 2
    occupations[active], turn[np.ix_(active, active)] = diagonalize_in_blocks(
        density, orbitals.irreps[active].astype(np.int64)
    )
    energies = np.diag(turn.T @ fock @ turn)
    order = np.lexsort((energies.round(8), -occupations.round(6)))
    labels = _labels(exported.record.numbering, orbitals.irreps[order])
    coefficients = (orbitals.coefficients @ turn)[:, order]
    write_molden(path, molecule, coefficients, labels, energies[order], occupations[order].clip(0))
