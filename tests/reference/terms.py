"""Levels and their terms from PySCF's full CI: by L^2 for atoms, Lz^2 for lines, and textbook tables for H clusters."""

import numpy as np
from pyscf import ao2mo, fci, gto, scf
from scipy.spatial.transform import Rotation


def _turn(axis, order):
    return Rotation.from_rotvec(2 * np.pi / order * np.array(axis) / np.linalg.norm(axis)).as_matrix()


def _mirror(normal):
    return -_turn(normal, 2)


def _with_parity(table):
    return {name + end: (*row, sign * row[0]) for name, row in table.items() for end, sign in (("g", 1), ("u", -1))}


CUBIC = {"A1": (1, 1, 1), "A2": (1, 1, -1), "E": (2, -1, 0), "T1": (3, 0, 1), "T2": (3, 0, -1)}
HEXAGONAL = {"A1": (1, 1, 1), "A2": (1, 1, -1), "B1": (1, -1, 1), "B2": (1, -1, -1), "E1": (2, 1, 0), "E2": (2, -1, 0)}
Z, DIAGONAL, ONE = (0, 0, 1), (1, 1, 1), np.eye(3)
RING = [_turn(Z, 6 / step) @ [1.2, 0, 0] for step in range(1, 7)]
# Group: hydrogen atoms, some operations, and each irrep's characters under them.
CLUSTERS = {
    "C3v": (
        [*RING[1::2], [0, 0, 0.9]],
        [ONE, _turn(Z, 3), _mirror((0, 1, 0))],
        {"A1": (1, 1, 1), "A2": (1, 1, -1), "E": (2, -1, 0)},
    ),
    "Td": (
        0.5 * np.array([DIAGONAL, (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]),
        [ONE, _turn(DIAGONAL, 3), _mirror(Z) @ _turn(Z, 4)],
        CUBIC,
    ),
    "Oh": (np.vstack([ONE, -ONE]), [ONE, _turn(DIAGONAL, 3), _turn(Z, 4), -ONE], _with_parity(CUBIC)),
    "D6h": (RING, [ONE, _turn(Z, 6), _turn((1, 0, 0), 2), -ONE], _with_parity(HEXAGONAL)),
    "D2d": (
        [(0.5, 0, 0.7), (-0.5, 0, 0.7), (0, 0.5, -0.7), (0, -0.5, -0.7)],
        [ONE, _mirror(Z) @ _turn(Z, 4), _turn((1, 1, 0), 2)],
        {"A1": (1, 1, 1), "A2": (1, 1, -1), "B1": (1, -1, 1), "B2": (1, -1, -1), "E": (2, 0, 0)},
    ),
}


class FullCi:
    """All states of one spin, in Lowdin's orbitals, by a dense Hamiltonian."""

    def __init__(self, atoms, basis, multiplicity, charge=0):
        self.molecule = molecule = gto.M(atom=atoms, basis=basis, spin=multiplicity - 1, charge=charge, verbose=0)
        values, vectors = np.linalg.eigh(molecule.intor("int1e_ovlp"))
        self.orbitals, self.n, self.electrons = vectors / np.sqrt(values) @ vectors.T, molecule.nao, molecule.nelec
        one = self.orbitals @ scf.hf.get_hcore(molecule) @ self.orbitals
        two = ao2mo.full(molecule, self.orbitals)
        places, matrix = fci.direct_spin1.pspace(one, two, self.n, self.electrons, np=10**5)
        energies, columns = np.linalg.eigh(matrix)
        shape = [fci.cistring.num_strings(self.n, count) for count in self.electrons]
        vectors = columns[np.argsort(places)].T.reshape(-1, *shape)[:150]
        own = [abs(fci.spin_square(each, self.n, self.electrons)[1] - multiplicity) < 1e-3 for each in vectors]
        self.energies, self.vectors = energies[:150][own] + molecule.energy_nuc(), vectors[own]

    def levels(self):
        starts = 1 + np.flatnonzero(np.diff(self.energies) > 1e-7)
        return zip(np.split(self.energies, starts), np.split(self.vectors, starts), strict=True)

    def character(self, vectors, operation):
        images = (fci.addons.transform_ci(each, self.electrons, operation) for each in vectors)
        return sum(np.vdot(each, image) for each, image in zip(vectors, images, strict=True))

    def permutation(self, turn):
        places = self.molecule.atom_coords()
        return (np.linalg.norm((places @ turn.T)[:, None] - places, axis=2) < 1e-6).astype(float)

    def squared_momentum(self, vector, axes):
        """<L_k^2> = sum l_pq l_rs <E_pq E_rs>, with L_k = i l."""
        _, two = fci.direct_spin1.make_rdm12(vector, self.n, self.electrons, reorder=False)
        generators = self.orbitals @ self.molecule.intor("int1e_cg_irxp")[axes] @ self.orbitals
        return -np.einsum("kpq,pqrs,krs", generators, two, generators)

    def signs(self, odd):
        """The operation that turns the sign of some of x, y and z, and so exchanges two like atoms if it turns z."""
        labels = self.molecule.ao_labels(fmt=False)
        signs = np.diag([(-1.0) ** (label[3] in odd and label[3] != "") for label in labels])
        return np.roll(signs, self.n // 2, axis=0) if "z" in odd and self.molecule.natm == 2 else signs

    def atomic_term(self, vectors):
        momentum = round(np.sqrt(self.squared_momentum(vectors[0], [0, 1, 2]) + 0.25) - 0.5)
        return "SPDFG"[momentum] + "o" * bool(self.character(vectors, self.signs("xyz")) < 0)

    def linear_term(self, vectors):
        momentum = round(np.sqrt(abs(self.squared_momentum(vectors[0], [2]))))
        name = ["Sigma", "Pi", "Delta", "Phi"][momentum]
        if len(set(self.molecule.elements)) == 1:
            name += "_g" if self.character(vectors, self.signs("xyz")) > 0 else "_u"
        return name + ("" if momentum else "+" if self.character(vectors, self.signs("x")) > 0 else "-")

    def cluster_term(self, vectors, group):
        _, operations, table = CLUSTERS[group]
        found = [self.character(vectors, self.permutation(turn)) for turn in operations]
        return next(name for name, row in table.items() if np.allclose(found, row, atol=1e-4))

    def lowest(self, count, name):
        """The energy and term of each of the first states, with the last level whole."""
        states = []
        for energies, vectors in self.levels():
            if len(states) < count:
                states += [(energies[0], f"{self.molecule.spin + 1}{name(vectors)}")] * len(energies)
        return states
