"""The thresholds of term symbols."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class TermPolicy:
    """How a symmetry is found in the integrals, and a term in a wave function."""

    degenerate: float = 1e-5  # in Eh between levels of h, and the share of the repulsion that a symmetry may change
    most_pairs: int = 600  # of degenerate orbitals; each takes a few matrices of memory
    integer: float = 1e-2  # how near to a whole number an angular momentum must be
    # Without labels, the orbitals of one parity are taken for the bonding ones if their levels of h lie lower by this
    # many Eh in all, and by this share of all the splittings.
    bonding_energy: float = 0.05
    bonding_share: float = 0.7

    # A character is <D|R|Psi> / <D|Psi>, with D the first few determinants of Psi. That is exact for any D, and the
    # images of a few leading determinants lie among the others.
    bra_determinants: int = 6
    ket_determinants: int = 600
    most_open_shells: int = 12  # with more, the leading determinants are too small a part of the state
    # A root gets no term if its characters allow for this share of another term, or if one of them is this far off.
    admixture: float = 0.25
    largest_miss: float = 0.4
    mixing_gap: float = 1e-3  # in Eh; truncation mixes no roots that are further apart
    partner_weight: float = 0.1  # of one component of a term, in the image of another


TERMS = TermPolicy()
