"""Files whose ORBSYM fits both Molpro's numbering and PySCF's, and whose MS2 is a multiplicity."""

from __future__ import annotations

from dataclasses import replace

from ..model.source import Source
from ..model.space import N_IRREPS, count_csfs
from ..model.symmetry import Numbering
from .settings import Settings


def with_numbering_settled(source: Source, settings: Settings) -> Source:
    """Return the source in PySCF's numbering if a state asks for irrep 0, which only PySCF has."""
    if source.rival_irreps is None or all(state.irrep != 0 for state in settings.states):
        return source
    integrals = replace(source.integrals, irreps=source.rival_irreps)
    return replace(source, integrals=integrals, numbering=Numbering(0), rival_irreps=None)


def depends_on_numbering(source: Source, label: int | None, electrons: int, spin: int) -> bool:
    """Return whether a label, or ISYM=1 without one, names other CSFs in PySCF's numbering than in Molpro's."""
    if source.rival_irreps is None:
        return False
    both = N_IRREPS * source.rival_irreps + source.integrals.irreps
    sizes = count_csfs(both, electrons, spin, N_IRREPS**2).reshape(N_IRREPS, N_IRREPS)
    theirs, ours = (0, 0) if label is None else (Numbering(0).irrep(label), Numbering(1).irrep(label))
    if theirs is None or not sizes[theirs].any():
        return False
    return ours is None or not sizes[theirs].sum() == sizes[theirs, ours] == sizes[:, ours].sum()


def with_spin_settled(source: Source, settings: Settings) -> Source:
    """Return the source with MS2 read as the multiplicity if its parity is wrong, as CP2K writes it."""
    if not source.spin or not source.electrons or (source.spin - source.electrons) % 2 == 0:
        return source
    warning = (
        f"{source.name} has MS2={source.spin}, which {source.electrons} electrons cannot have. It is taken as the "
        "multiplicity, as CP2K writes it; set `multiplicity` under `states` if that is wrong"
    )
    used = any(state.multiplicity is None for state in settings.states)
    return replace(source, spin=source.spin - 1, warnings=source.warnings + (warning,) * used)
