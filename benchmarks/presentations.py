"""One cluster's Hamiltonian in other orbitals, which must not change its limit."""

from __future__ import annotations

import json
import os
from pathlib import Path

import numpy as np

from icipt2.files.fcidump import read_fcidump, write_fcidump

from .harness import fcidump, print_table, run

# The 3d orbitals of each iron, from 0.
IRONS = {"fe2s2": [range(2, 7), range(13, 18)], "fe4s4-model": [range(first, first + 5) for first in range(16, 36, 5)]}


def _turned(case: str, seed: int, sets: list[range]) -> Path:
    """Return a file with each set of orbitals mixed at random, and then all orbitals shuffled."""
    source, random = read_fcidump(fcidump(case)), np.random.default_rng(seed)
    rotation = np.eye(source.integrals.n_orbitals)
    for members in sets:
        rotation[np.ix_(members, members)] = np.linalg.qr(random.standard_normal((len(members),) * 2))[0]
    integrals = source.integrals.rotated(rotation[:, random.permutation(len(rotation))])
    with (path := fcidump(case).with_name(f"{case}-turned.fcidump")).open("w") as file:
        write_fcidump(file, integrals, source.electrons, 0, 0)
    return path


def _row(case: str, electrons: int, accuracy: float, tries: int, sets: list[range]) -> list[object]:
    def solve(path: Path) -> tuple[float, float, float, bool]:
        job = run("turned", None, integrals=str(path), electrons=electrons, accuracy=accuracy)
        fit, warnings = job.states[0]["extrapolation"], json.loads(job.output)["warnings"]
        return fit["energy"], fit["error"], job.wall, any("mixed valence" in warning for warning in warnings)

    first, (limit, error, wall, _) = int(os.environ.get("FIRST_SEED", 0)), solve(fcidump(case))
    limits, errors, walls, warned = np.transpose([solve(_turned(case, first + at, sets)) for at in range(tries)])
    return [
        f"{case}, {electrons}e",
        "all" if len(sets) == 1 else "3d",
        f"{limit:.5f} +- {error:.1e}, {wall:.0f} s",
        f"{np.count_nonzero(np.abs(limits - limit) <= np.hypot(errors, error))} of {tries}",
        f"{limits.min():.5f} to {limits.max():.5f}",
        f"{walls.max() / wall:.2f}",
        int(warned.sum()),
    ]


HEADINGS = ["system", "turned", "the file", "agree", "limits", "longest / the file's", "warned"]


def turned_fe2s2() -> None:
    """[2Fe-2S] with 31 electrons and each iron's 3d turned; then with 30 and 31 in any orbitals at all."""
    rows = [(31, 20, IRONS["fe2s2"]), (31, 5, [range(20)]), (30, 5, [range(20)])]
    print_table(HEADINGS, (_row("fe2s2", electrons, 2e-4, tries, sets) for electrons, tries, sets in rows))


def turned_fe4s4() -> None:
    """[4Fe-4S] with 54 and with 53 electrons, and each iron's 3d turned."""
    print_table(HEADINGS, (_row("fe4s4-model", electrons, 1e-3, 5, IRONS["fe4s4-model"]) for electrons in (54, 53)))
