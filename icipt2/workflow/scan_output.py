"""The files of a scan: a checkpoint for each point, and the output that gathers them.

Jobs for single points may run at the same time. Each holds the output's lock only while it writes that anew.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ..errors import Icipt2Error, InputError
from ..files.atomic import locked
from ..files.checkpoint import read_checkpoint
from ..files.record import RunRecord
from ..files.scan_file import read_scan, write_scan
from ..input.basis_sets import BasisReader
from ..input.diatomics import diatomic_scan
from ..input.molecule_reading import read_molecule
from ..input.pyscf_errors import reported_at
from ..input.scan_input import Scan, settings_at
from ..input.yaml_input import Origin
from ..model.molecule import Subgroup
from ..model.scans import Diatomic, ScanResults
from ..runtime.communicator import Communicator
from ..runtime.extras import require_extra
from ..runtime.listener import Listener
from .job import input_files, resources_for
from .own_files import is_among
from .restart import changed_keys, check_molecule, refuse
from .scan_summary import gathered

PATIENCE = 600.0  # seconds for the output's lock, which a job array's tasks all want at their start
NEIGHBOURS_CMIN = 1e-3  # a neighbour's smaller CSFs are of no use for a start


class ScanOutput:
    """The files of a scan, which only the first rank touches."""

    def __init__(self, scan: Scan, origin: Origin, path: Path) -> None:
        self.scan, self.origin, self.path = scan, origin, path
        self.points = [scan.point(number, path) for number in range(len(scan.texts))]
        self.diatomic: Diatomic | None = None
        self.subgroups: list[Subgroup] = []
        self.failed: list[int] = []  # the points that had an error when this job began

    def checkpoint(self, number: int) -> Path:
        """Return the path of a point's own checkpoint."""
        return self.path.parent / self.points[number].checkpoint

    def all_checkpoints(self) -> list[Path]:
        """Return those in the scan's folder, also of points that the input no longer has."""
        return list(self.checkpoint(0).parent.glob(f"*-{'[0-9a-f]' * 8}.h5"))

    def begin(self, renewed: list[int]) -> None:
        """Refuse the output of another scan. If points are to be `renewed`, replace it, or else their checkpoints."""
        if any(is_among(self.path, input_files(settings, self.origin)) for settings in self.scan.settings):
            raise self.origin.error(("output",), f"{self.path} is one of this run's inputs. Name another file.")
        if found := diatomic_scan(self.scan.settings, self.origin):
            self.diatomic = found[0]
            self.points = [replace(each, distance=own) for each, own in zip(self.points, found[1], strict=True)]
        with locked(self.path, PATIENCE):
            folder, stale = self.checkpoint(0).parent, list(map(self.checkpoint, renewed))
            try:
                refuse(self.differences() if self.path.exists() else [], self.path)
                stale = stale if self.path.exists() or not renewed else self.all_checkpoints()
            except InputError:
                if not renewed:
                    raise
                stale = self.all_checkpoints()
                self.path.unlink()
            folder.mkdir(exist_ok=True)
            for checkpoint in filter(Path.exists, stale):
                with locked(checkpoint):
                    checkpoint.unlink()
            stored = read_scan(self.path)[1] if self.path.exists() else ScanResults([])
            self.subgroups, listed = stored.subgroups, {point.checkpoint for point in stored.points}
            for number in (number for number, point in enumerate(self.points) if point.checkpoint not in listed):
                self.admit(number)
            points = self.write(dict.fromkeys(renewed), forgotten=renewed).points
            self.failed = [number for number, point in enumerate(points) if point.error]

    def admit(self, number: int) -> None:
        """Take in a point that the output does not list yet: pin its subgroup, and refuse another's checkpoint.

        PySCF's choice of axes changes from point to point, and with it the names of irreps and terms.
        """
        settings = self.scan.settings[number]
        if not (wanted := settings.molecule):
            return
        require_extra("pyscf", "pyscf", "`molecule`")
        if self.checkpoint(number).exists():
            own = settings.model_copy(update={"output": self.checkpoint(number)})
            check_molecule(read_checkpoint(self.checkpoint(number), with_ladders=False), own)
        resources, reader = resources_for(settings, Communicator(), Listener()), BasisReader(self.origin)
        for name in dict.fromkeys([wanted.point_group, "auto"]):
            with suppress(Icipt2Error), reported_at(self.origin):  # that point's own run reports it
                named = wanted.model_copy(update={"point_group": name})
                group = read_molecule(named, reader, resources, None, symmetry=True).molecule.group
                self.subgroups += [group] * all(group.name != known.name for known in self.subgroups)

    def differences(self) -> list[str]:
        """Return how the output's own input differs from this one, at the first point."""
        template = read_scan(self.path)[0]
        try:
            before = settings_at(template, self.scan.texts[0], self.origin)
        except InputError:
            return ["it scans other names"]
        return list(changed_keys(before.as_document(), self.scan.settings[0].as_document()))

    def update(self, errors: dict[int, str | None]) -> ScanResults:
        """Write the output anew, with these points' errors, and return its results."""
        with locked(self.path, PATIENCE):
            return self.write(errors, forgotten=[])

    def write(self, errors: dict[int, str | None], forgotten: list[int]) -> ScanResults:
        """Write the output from the points' checkpoints and return its results. The caller holds the lock."""
        stored = {each.checkpoint: each for each in read_scan(self.path)[1].points} if self.path.exists() else {}
        points = []
        for number, point in enumerate(self.points):
            before = point if number in forgotten else stored.get(point.checkpoint, point)
            points.append(replace(point, results=before.results, error=errors.get(number, before.error)))
        results = gathered(ScanResults(points, diatomic=self.diatomic, subgroups=self.subgroups), self.path)
        write_scan(self.path, self.scan.template, results)
        return results

    def neighbour(self, number: int) -> RunRecord | None:
        """Return the first steps of the point just before or after this one, if it has them.

        Its later steps are left out, so that the points can take those in any order.
        """
        for other in (number - 1, number + 1) if self.scan.settings[number].molecule else ():
            with suppress(InputError):  # it has no checkpoint, or a damaged one
                record = read_checkpoint(self.checkpoint(other)) if 0 <= other < len(self.points) else None
                if record and record.entries and all(record.entries[at].finished_steps for at in record.ladders):
                    for entry in record.entries:
                        first = entry.steps[:1]
                        entry.steps = [replace(step, wave=step.wave.pruned(NEIGHBOURS_CMIN)) for step in first]
                    return record
        return None
