"""The basis sets and core potentials of a molecule's atoms, from PySCF's library or from files that are read once."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..files.nwchem_basis import BasisFileContents, read_nwchem_basis
from ..model.molecule import Functions
from .atoms import element_of, is_ghost, label_of
from .core_potentials import library_potential, own_potential, unlike_a_file
from .inner_shells import missing_shell
from .pyscf_errors import silenced
from .settings import MoleculeSettings
from .values import BasisFile
from .yaml_input import Origin

Choice = str | BasisFile | bool


def library_basis(name: str, element: str) -> list[Any]:
    """Return an element's functions in a basis that PySCF knows, or nothing."""
    from pyscf import gto

    try:
        with silenced():
            return list(gto.format_basis({element: unlike_a_file(name)})[element])
    except Exception:  # PySCF has many ways to say that it has none
        return []


def core_electrons(potential: list[Any] | None) -> int:
    """Return how many electrons a core potential stands for."""
    return int(potential[0]) if potential else 0


@dataclass
class BasisReader:
    """What turns the input's names and files into functions. It keeps the files that it has read, and its warnings."""

    origin: Origin
    files: dict[Path, BasisFileContents] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def choice_for(self, label: str, given: Any, *key: str) -> Choice | None:
        """Return what a key says of one atom: under its own label, its element or `default`."""
        if not isinstance(given, dict):
            return given  # type: ignore[no-any-return]
        by_label = {name if name == "default" else label_of(name): value for name, value in given.items()}
        if None in by_label:
            unknown = next(name for name in given if name != "default" and not label_of(name))
            raise self.origin.error(("molecule", *key, unknown), "this is no element. Write a symbol, or `default`.")
        names = label, label.rstrip("0123456789"), element_of(label), "default"
        return next((by_label[name] for name in names if name in by_label), None)

    def file_of(self, choice: Choice, element: str) -> BasisFileContents | None:
        """Return the file that a choice stands for. A name that PySCF lacks may be one in the working folder."""
        if isinstance(choice, BasisFile):
            path = choice.file
        elif isinstance(choice, str) and Path(choice).is_file() and not library_basis(choice, element):
            path = Path(choice).absolute()
            self.warnings.append(f"the basis {choice} is read from the working folder; write {{file: {choice}}}")
        else:
            return None
        if path not in self.files:
            self.files[path] = read_nwchem_basis(path)
            if self.files[path].cartesian:
                self.warnings.append(f"{path} asks for Cartesian functions, and spherical ones are used")
        return self.files[path]

    def basis(self, label: str, given: Any, *key: str) -> list[Any]:
        """Return an atom's functions from the value of a key."""
        choice, element = self.choice_for(label, given, *key), element_of(label)
        if not choice:
            raise self.origin.error(("molecule", *key), f"no basis is given for {label}. Add one, or a `default`.")
        if isinstance(choice, str) and "gth" in choice.lower():
            raise self.origin.error(
                ("molecule", *key), f"{choice} needs a GTH pseudopotential. Use another basis, or an FCIDUMP."
            )
        file = self.file_of(choice, element)
        if functions := file.basis.get(element) if file else library_basis(str(choice), element):
            return functions
        where = f"{choice.file} has no basis" if isinstance(choice, BasisFile) else f"PySCF has no basis {choice}"
        raise self.origin.error(
            ("molecule", *key), f"{where} for {element}. Check the name, or give that element another or a `file`."
        )

    def potential(self, label: str, wanted: MoleculeSettings) -> list[Any]:
        """Return an atom's core potential: the one in `ecp`, or else its basis's own. It is empty if there is none."""
        element, choice = element_of(label), self.choice_for(label, wanted.ecp, "ecp")
        if choice is False:
            return []
        if choice in (None, True):
            basis = self.choice_for(label, wanted.basis, "basis") or ""
            file = self.file_of(basis, element)
            return file.potentials.get(element, []) if file else own_potential(str(basis), element)
        file = self.file_of(choice, element) if isinstance(choice, BasisFile) else None
        found = file.potentials.get(element, []) if file else library_potential(str(choice), element)
        # One name or file for all atoms need not have the light ones.
        own = isinstance(wanted.ecp, dict) and choice is not wanted.ecp.get("default")
        if found is None or (own and not found) or (file and not file.potentials):
            name = choice.file if isinstance(choice, BasisFile) else choice
            raise self.origin.error(
                ("molecule", "ecp"), f"{name} has no core potential for {element}. Check the name, or write `false`."
            )
        return found

    def of_atoms(self, labels: list[str], wanted: MoleculeSettings) -> tuple[Functions, Functions]:
        """Return the basis sets and core potentials. Each basis must hold the electrons that its potential leaves."""
        from pyscf import gto

        basis = {label: self.basis(label, wanted.basis, "basis") for label in labels}
        found = {label: self.potential(label, wanted) for label in labels if not is_ghost(label)}
        for label, potential in found.items():
            element, core = element_of(label), core_electrons(potential)
            if not potential and found.get(element):
                problem = f"{label} would get the core potential of {element}. Give each such atom a label."
            elif core >= gto.charge(element):
                problem = f"the core potential of {label} cannot stand for {core} electrons. Check its `nelec`."
            elif shell := missing_shell(basis[label], element, core):
                has = f"its core potential covers only {core} electrons" if potential else "it has no core potential"
                problem = (
                    f"the basis of {label} lacks core functions: it cannot hold the {shell} shell, and {has}. Name the "
                    "one that the basis was made for in `molecule.ecp`, or use another basis."
                )
            elif potential and wanted.x2c:
                problem = f"{label} has a core potential, which `x2c` cannot be used with. Use an all-electron basis."
            else:
                continue
            raise self.origin.error(("molecule", "basis"), problem)
        return basis, {label: potential for label, potential in found.items() if potential}
