"""What a molecule's active orbitals are made of, and whether CASSCF has traded any for another."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..model.arrays import Floats
from ..model.results import ActiveOrbital
from ..model.source import Source
from .geometry import pyscf_molecule

LEAST_SHARE, MOST_PARTS = 0.05, 6
# An orbital has left if the final space has less than this of it. A diffuse virtual one that merely contracts to
# correlate the occupied ones keeps more: 0.19 for the sigma* of N2 in cc-pVDZ.
LEFT = 0.1


def compositions(built: Any, orbitals: Floats) -> list[dict[str, float]]:
    """Return each orbital's largest Lowdin populations by atom and angular momentum, such as `Fe1 d`."""
    values, vectors = np.linalg.eigh(built.intor("int1e_ovlp"))
    squares = (vectors * np.sqrt(values.clip(0)) @ vectors.T @ orbitals) ** 2
    functions = built.ao_labels(fmt=False)
    labels = np.array([f"{built.atom_pure_symbol(atom)}{atom + 1} {shell[-1]}" for atom, _, shell, _ in functions])
    names = list(dict.fromkeys(labels.tolist()))
    shares = np.array([squares[labels == name].sum(axis=0) for name in names]).T
    largest = np.argsort(-shares.round(4), axis=1, kind="stable")[:, :MOST_PARTS]
    return [
        {names[at]: float(own[at]) for at in order if own[at] >= min(LEAST_SHARE, own.max() / 2)}
        for own, order in zip(shares, largest, strict=True)
    ]


def describe_active(source: Source, occupations: Floats | None = None) -> list[ActiveOrbital]:
    """Return the active orbitals of a molecule, with any natural occupations."""
    assert source.molecule is not None and source.orbitals is not None
    orbitals, numbering = source.orbitals, source.numbering
    parts = compositions(pyscf_molecule(source.molecule), orbitals.coefficients[:, orbitals.active])
    filled = [None] * len(parts) if occupations is None else occupations.clip(0, 2).tolist()
    rows = zip(orbitals.irreps[orbitals.active].tolist(), filled, parts, strict=True)
    return [ActiveOrbital(numbering.label(irrep), numbering.name(irrep), filling, own) for irrep, filling, own in rows]


def departure_warning(source: Source, start: Floats) -> str | None:
    """Return a warning if some mixture of the first active orbitals, `start`, is no longer among the source's."""
    assert source.molecule is not None and source.orbitals is not None
    built, final = pyscf_molecule(source.molecule), source.orbitals.coefficients[:, source.orbitals.active]
    before, overlaps, after = np.linalg.svd(start.T @ built.intor("int1e_ovlp") @ final)
    if not (count := np.count_nonzero(overlaps**2 < LEFT)):
        return None
    pair = np.transpose([start @ before[:, -1], final @ after[-1]])
    left, entered = (ActiveOrbital.as_text(parts) for parts in compositions(built, pair))
    return (
        f"{count} orbital(s) have left the active space during CASSCF. One of {left} keeps {overlaps[-1] ** 2:.0%} of "
        f"its weight there, and one of {entered} has taken its place. If that is not what you want, enlarge the "
        "space, or choose it with `active.atomic` or `start`"
    )
