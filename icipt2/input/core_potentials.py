"""The core potentials that a molecule's basis sets were made for. PySCF uses none unless it is told to."""

from __future__ import annotations

import os
import re
from typing import Any

from .pyscf_errors import silenced

# Basis sets whose potential PySCF keeps under another name, as patterns over names without punctuation.
FAMILIES = [
    (r"(ccecp(?:he|reg|28|36)?)(?:aug)?ccpv.z", r"\1"),
    (r"bfd.*", "bfd"),
    (r"(?:aug)?ccp(?:wc)?v(.)zpp", r"ccpv\1zpp"),
    (r"(?:ma)?def2.*", "def2svp"),
    (r"qavgvszps", "ecpqvszp"),
]


def unlike_a_file(name: str) -> str:
    """Return a spelling of the name that is no file in the working folder, which PySCF would read in its place."""
    stem, at, contraction = name.partition("@")
    while os.path.isfile(stem) or os.path.isfile(re.sub("(?i)^unc", "", stem)):
        stem += "_"
    return stem + at + contraction


def library_potential(name: str, element: str) -> list[Any] | None:
    """Return an element's potential in a set that PySCF knows: empty if the set has none, and None without the set."""
    from pyscf import gto

    try:
        with silenced():
            return list(gto.basis.load_ecp(unlike_a_file(name), element))
    except Exception:  # PySCF has many ways to say that it has none
        return [] if re.sub("[-_ ]", "", name.lower()) in gto.basis.ALIAS else None


def own_potential(basis: str, element: str) -> list[Any]:
    """Return the potential that a basis of PySCF's was made for, or nothing."""
    name = re.sub(r"^unc|[-_ ]|@.*", "", basis.lower())
    name = next((re.sub(pattern, own, name) for pattern, own in FAMILIES if re.fullmatch(pattern, name)), name)
    return library_potential(name, element) or library_potential(basis, element) or []


def has_spin_orbit(potential: list[Any]) -> bool:
    """Return whether any term of a potential has a spin-orbit coefficient."""
    return any(any(term[2:]) for _, powers in potential[1] for terms in powers for term in terms)


def with_spin_orbit(element: str, core_electrons: int) -> list[str]:
    """Return the names of PySCF's potentials for the same core that have a spin-orbit part."""
    from pyscf import gto

    found = ((name, library_potential(name, element)) for name in gto.basis.ALIAS)
    return [name for name, own in found if own and own[0] == core_electrons and has_spin_orbit(own)]
