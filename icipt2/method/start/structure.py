"""What the integrals show and the labels do not: shells, weakly coupled parts and sign symmetries.

Selection cannot leave the sector of a conserved quantity that it starts in, and hardly one of a nearly
conserved quantity. So each such sector needs a start of its own.
"""

from __future__ import annotations

import numpy as np

from ...model.arrays import Bools, Bytes, Ints, Words
from ...model.integrals import Integrals, packed_row
from ...model.space import pack_bits
from .fillings import single_couplings
from .policy import SEARCH


def components(linked: Bools) -> Ints:
    """Return for each orbital the first one that a chain of links leads to."""
    labels = np.arange(len(linked))
    while not np.array_equal(labels, lowest := np.where(linked, labels, labels[:, None]).min(axis=1)):
        labels = np.minimum(labels, lowest)
    return labels


def shells(integrals: Integrals) -> Ints:
    """Return each orbital's atomic shell, from h_pp and (pp|pp), which do not depend on the filling."""
    bare, size = np.diag(integrals.one_electron), np.abs(np.diag(integrals.coulomb))
    scale = np.minimum(size[:, None], size) + 1e-8
    return components(
        (np.abs(bare[:, None] - bare) <= SEARCH.shell_energy * scale)
        & (np.abs(size[:, None] - size) <= SEARCH.shell_size * scale)
    )


def parts(integrals: Integrals, occupations: Bytes) -> Ints:
    """Return each orbital's part. Between parts electrons hardly move, singly or, as (pq|qp) bounds, in pairs."""
    hopping = np.abs(single_couplings(integrals, occupations[None])[0])
    links = np.maximum(np.maximum(hopping, hopping.T), np.abs(integrals.exchange)).round(9)
    np.fill_diagonal(links, 0)
    strongest = links.max(axis=1)
    return components(
        links > np.maximum(SEARCH.weak_link * np.minimum(strongest[:, None], strongest), SEARCH.unseen_integral / 10)
    )


def sign_labels(integrals: Integrals) -> Words:
    """Return bits as [orbital, word], each for a set of orbitals whose signs can all be flipped in H.

    Every orbital starts as a set of its own. An integral that some sets would flip is an equation over GF(2):
    one of those sets is added to the others, and dropped.
    """
    n = integrals.n_orbitals
    labels, (high, low) = pack_bits(np.eye(n, dtype=bool)), np.tril_indices(n)
    # The electron count and the irreps always remain.
    known, left = len(np.unique(integrals.irreps[:, None] ^ integrals.irreps)).bit_length(), n
    pair_labels = labels[high] ^ labels[low]
    for pair in reversed(range(len(high))):
        partners = np.flatnonzero(np.abs(packed_row(integrals.two_electron, pair)) > SEARCH.unseen_integral)
        if abs(integrals.one_electron[high[pair], low[pair]]) > SEARCH.unseen_integral:
            partners = np.append(partners, 0)  # the pair (0, 0) flips nothing
        while len(broken := np.flatnonzero((flips := pair_labels[partners] ^ pair_labels[pair]).any(axis=1))):
            flip = flips[broken[0]]
            word = int(np.flatnonzero(flip)[0])
            labels[labels[:, word] & np.uint64(int(flip[word]) & -int(flip[word])) != 0] ^= flip
            pair_labels, left = labels[high] ^ labels[low], left - 1
        if left <= known:
            break
    return labels
