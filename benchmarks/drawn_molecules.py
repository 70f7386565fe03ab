"""Seeded inputs such as users bring: any element, basis, symmetry, charge and spin, with any options."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.data import elements, radii
from scipy.spatial.transform import Rotation

GOLDEN = (1 + 5**0.5) / 2
FAMILIES = {
    "Pople": ["sto-3g", "3-21g", "6-31g", "6-31g*"],
    "Dunning": ["cc-pvdz", "cc-pvdz-dk", "cc-pvdz-pp"],
    "def2": ["def2-svp", "def2-mtzvp"],
    "ANO": ["ano"],
    "LANL": ["lanl2dz"],
    "ccECP": ["ccecp-cc-pvdz"],
    "Stuttgart": ["stuttgart-rsc"],
}
PRESENTATIONS = ("exact", "turned", "rounded", "noisy")


def _ring(count: int, height: float = 0.0, twist: float = 0.0) -> list[list[float]]:
    return [[np.cos(angle), np.sin(angle), height] for angle in twist + 2 * np.pi * np.arange(count) / count]


def _cycled(*points: list[float]) -> list[Any]:
    return [np.roll(point, shift) for point in points for shift in range(3)]


# The directions of the ligands around a central atom.
SHAPES = {
    "SO3": [],
    "Coov": [[0, 0, 1]],
    "Dooh": [[0, 0, 1], [0, 0, -1]],
    "C1": [[1, 0.1, 0.3], [-0.5, 0.9, 0.45], [-0.3, -1, 0.6]],
    "Cs": [[1, 0, 0.7], [-0.5, 0.8, 0.3], [-0.5, -0.8, 0.3]],
    "Ci": [side * np.array(point) for point in ([1, 0.2, 0], [0.1, 1, 0.4], [0.3, -0.1, 1]) for side in (1, -1)],
    "C2": _ring(2, 0.7) + _ring(2, -0.4, 1.1),
    "C2v": _ring(2, 0.8),
    "C3v": _ring(3, 0.4),
    "C4v": _ring(4, 0.3),
    "C3": _ring(3, 0.9) + _ring(3, -0.5, 0.7),
    "D3h": _ring(3),
    "D4h": _ring(4),
    "D5h": _ring(5),
    "D2d": _ring(2, 0.4) + _ring(2, -0.4, np.pi / 2),
    "D3d": _ring(3, 0.9) + _ring(3, -0.9, np.pi / 3),
    "D3": _ring(3, 0.8) + _ring(3, -0.8, 0.6),
    "Td": [point for point in product((1, -1), repeat=3) if np.prod(point) > 0],
    "Oh": _cycled([1, 0, 0], [-1, 0, 0]),
    "Th": _cycled(*([0, a, 1.3 * b] for a, b in product((1, -1), repeat=2))),
    "Ih": _cycled(*([0, a, GOLDEN * b] for a, b in product((1, -1), repeat=2))),
}


@dataclass(frozen=True)
class Case:
    """`settings` is the input. `basis` names the set of each element, and `spin` is 2S."""

    settings: dict[str, Any]
    atoms: list[tuple[str, list[float]]]
    basis: dict[str, str]
    spin: int
    shape: str


def exact_positions(shape: str, bond: float) -> Any:
    """Return the central atom at the origin, and its ligands."""
    directions = np.reshape(SHAPES[shape], (-1, 3)).astype(float)
    return np.vstack([np.zeros(3), bond * directions / np.linalg.norm(directions, axis=1, keepdims=True)])


def presented(positions: Any, how: str, random: np.random.Generator) -> Any:
    """Return the same molecule as a user might write it."""
    if how != "exact":
        positions = Rotation.from_quat(random.standard_normal(4)).apply(positions) + random.standard_normal(3)
    if how == "noisy":
        positions = positions + 10.0 ** random.integers(-7, -2) * random.standard_normal(positions.shape)
    return positions.round(random.integers(3, 7)) if how == "rounded" else positions


def _has(name: str, element: str) -> bool:
    try:
        return bool(gto.basis.load(name, element))
    except (RuntimeError, KeyError):
        return False


def _contracted(name: str, element: str) -> str:
    """The whole ANO set is too large, so it is cut to one more s and p function than the atom fills."""
    if name != "ano":
        return name
    filled = [-(-count // (4 * l + 2)) for l, count in enumerate(elements.CONFIGURATION[gto.charge(element)])]
    counts = np.add(filled, [1, element != "H", 0, 0])
    return "ano@" + "".join(f"{count}{letter}" for count, letter in zip(counts, "spdf", strict=True) if count)


def draw_case(seed: int, heaviest: int = 103) -> Case:
    """Return a case. One in ten has a basis that need not know its element."""
    random = np.random.default_rng(seed)

    def pick(options: Any) -> Any:
        return list(options)[random.integers(len(options))]

    centre = elements.ELEMENTS[random.integers(1, 1 + (heaviest if random.random() < 0.6 else min(heaviest, 18)))]
    shape = pick(["SO3", "Coov", "Coov", "C2v"]) if random.random() < 0.35 else pick(SHAPES)
    ligand = "He" if len(SHAPES[shape]) > 6 else pick(["H", "H", "F"]) if len(SHAPES[shape]) < 3 else "H"
    known = {family: [name for name in names if _has(name, centre)] for family, names in FAMILIES.items()}
    name = pick(pick([names for names in (known if random.random() < 0.9 else FAMILIES).values() if names]))
    # A heavy atom in a set of many primitives, or with open f shells, takes PySCF minutes. So it comes seldom.
    number, is_large = gto.charge(centre), name in ("ano", "cc-pvdz-dk")
    has_f_shell = (57 < number < 72 or number > 88) and name in known["Stuttgart"] + known["ccECP"]
    if is_dear := (is_large and number > 18) or has_f_shell:
        if random.random() > (0.5 if number <= 36 else 0.15):
            return draw_case(int(random.integers(1 << 62)), heaviest)
        shape = "SO3"
    own = name if len(SHAPES[shape]) < 5 and _has(name, ligand) else "sto-3g"
    basis = {element: _contracted(each, element) for element, each in {ligand: own, centre: name}.items()}
    sizes = radii.COVALENT[[min(gto.charge(centre), 96), gto.charge(ligand)]] * radii.BOHR
    bond = (sizes.sum() + 1.2 * (ligand == "He")) * random.uniform(1.0, 1.15)
    positions = presented(exact_positions(shape, bond), pick(PRESENTATIONS), random).tolist()
    atoms = list(zip([centre, *[ligand] * len(SHAPES[shape])], positions, strict=True))
    charge = int(pick([0, 0, 0, 1, -1, 2])) if gto.charge(centre) > 4 else 0
    electrons = sum(gto.charge(symbol) for symbol, _ in atoms) - charge
    spin = electrons % 2 + 2 * (random.random() < 0.25 and electrons > 4)
    molecule = {"atoms": [f"{symbol} {x!r} {y!r} {z!r}" for symbol, (x, y, z) in atoms], "basis": basis}
    molecule |= {"charge": charge, "multiplicity": int(spin) + 1}
    pairs = int(electrons > spin)
    molecule["active"] = {
        "electrons": int(spin) + 2 * pairs,
        "orbitals": int(spin) + pairs + int(random.integers(1, 3)),
    }
    options = dict(zip(["x2c", "fit", "atomic", "casscf", "dynamic", "coupled"], random.random(6) < 0.2, strict=True))
    molecule |= {"x2c": bool(options["x2c"]), "density_fit": bool(options["fit"])}
    molecule["orbitals"] = "casscf" if options["casscf"] else "scf"
    if options["atomic"] and 0 < len(SHAPES[shape]) < 5 and ligand == "H":
        molecule["active"] = {"atomic": ["H 1s"]}
    settings = {"molecule": molecule, "cmin": 0, "states": {"irrep": "lowest"} if random.random() < 0.5 else {}}
    settings |= {"dynamic": "nevpt2"} if options["dynamic"] else {}
    if options["coupled"] and not is_dear:
        settings |= {"spin_orbit": {"operator": "breit-pauli"}, "symmetry": False, "states": {"roots": 2}}
    return Case(settings, atoms, basis, int(spin), shape)
