"""The distances and the reduced mass of a scan that stretches a diatomic molecule."""

from __future__ import annotations

import math
import re

from ..errors import InputError
from ..model.scans import Diatomic
from ..runtime.extras import require_extra
from .atoms import element_of, is_ghost, label_of, read_atoms
from .settings import Settings, flatten
from .yaml_input import Origin

HEAVY_HYDROGEN = {"D": 2.01410177812, "T": 3.0160492779}  # in daltons


def diatomic_scan(points: list[Settings], origin: Origin) -> tuple[Diatomic, list[float]] | None:
    """Return the molecule and each point's distance, if the points differ in nothing but that."""
    molecules = [settings.molecule for settings in points if settings.molecule]
    rest = [
        [item for item in flatten(each.as_document()) if item[0] not in ("molecule.atoms", "molecule.xyz")]
        for each in points
    ]
    if not molecules or any(own != rest[0] for own in rest):
        return None
    require_extra("pyscf", "pyscf", "`molecule`")
    from pyscf.data import nist

    try:
        atoms = [
            [atom for atom in read_atoms(each, origin) if not is_ghost(str(label_of(atom[0])))] for each in molecules
        ]
    except InputError:  # that point's own run reports it
        return None
    symbols = [symbol for symbol, _ in atoms[0]]
    if len(symbols) != 2 or any([symbol for symbol, _ in own] != symbols for own in atoms):
        return None
    mass = nist.AMU2AU / sum(1 / _mass(symbol) for symbol in symbols)
    unit = molecules[0].unit
    diatomic = Diatomic(mass, unit, 1.0 if unit == "bohr" else nist.BOHR)
    return diatomic, [math.dist(first, second) for (_, first), (_, second) in atoms]


def _mass(symbol: str) -> float:
    """Return that of the most common isotope, or of deuterium or tritium where the symbol says so."""
    from pyscf.data import elements

    common = elements.COMMON_ISOTOPE_MASSES[elements.charge(element_of(str(label_of(symbol))))]
    return HEAVY_HYDROGEN.get(re.sub("[^A-Z].*", "", symbol.upper()), float(common))
