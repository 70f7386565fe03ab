"""Whether the stated errors and the default orbitals hold up."""

from __future__ import annotations

import os
from collections.abc import Iterator

import numpy as np

import icipt2
from icipt2.files.checkpoint import read_checkpoint
from icipt2.files.fcidump import read_fcidump
from icipt2.method.engine import Engine
from icipt2.method.pt2 import pt2
from icipt2.runtime.resources import Resources

from .hamiltonians import integrals_of
from .harness import INPUT_ORBITALS, RESULTS, fcidump, print_table, run
from .known_limits import SETTING_HALF, TESTING_HALF, limit_of

COMPACTNESS_CASES = ["h2o-dz", "h2o-dz-2re", "n2-dz", "n2-dz-stretched", "cr2-sv-24e-no", "cr2-sv-48e", "cr2-sv-48e-no"]
COMPACTNESS_CASES += ["c2-sto3g", "h2o-631g", "fe2s2", "hf-dimer-adz", "cr2-dz", "cr2-dz-no"]


def accuracy() -> None:
    """Known limits against the uncertainty that `accuracy` reports. $HALF=setting takes those that it was set on."""
    misses, errors = [], []

    def rows() -> Iterator[list[object]]:
        for known in SETTING_HALF if os.environ.get("HALF") == "setting" else TESTING_HALF:
            source = {"integrals": str(integrals_of(known.name, known.molecule)), "accuracy": known.accuracy}
            job = run("accuracy", None, states={"multiplicity": known.multiplicity}, **source)
            fit = job.states[0]["extrapolation"]
            misses.append(fit["energy"] - limit_of(known))
            errors.append(fit["error"])
            yield [known.name, f"{known.accuracy:g}", f"{misses[-1]:+.1e}", f"{errors[-1]:.1e}", f"{job.wall:.0f}"]

    print_table(["Hamiltonian", "accuracy", "miss", "uncertainty", "seconds"], rows())
    print(f"\nCovered: {np.count_nonzero(np.abs(misses) <= errors)} of {len(errors)}")
    print(f"Median uncertainty {np.median(errors):.1e}, median miss {np.median(np.abs(misses)):.1e}")


def orbitals() -> None:
    """The default orbitals against the input's: the CSFs that each needs for the same E_var."""

    def rows() -> Iterator[list[object]]:
        for case in COMPACTNESS_CASES:
            given = run("orbitals", case, cmin=[1e-3, 5e-4], pt2=False, **INPUT_ORBITALS).step
            job = run("orbitals", case, cmin=[1e-3, 7e-4, 5e-4, 3e-4], pt2=False)
            steps = job.states[0]["steps"]
            sizes = np.log([step["n_csf"] for step in steps])
            needed = np.exp(np.interp(-given["e_var"], [-step["e_var"] for step in steps], sizes))
            bound = "under " * (given["e_var"] > steps[0]["e_var"]) + "over " * (given["e_var"] < steps[-1]["e_var"])
            seconds = steps[0]["seconds"]["variational"]
            yield [case, f"{given['e_var']:.5f}", f"{given['n_csf']:,}", f"{bound}{needed:,.0f}", f"{seconds:.0f}"]

    print_table(["file", "E_var", "CSFs, input orbitals", "CSFs, default", "seconds for the orbitals"], rows())


def error_bars() -> None:
    """400 seeds against the deterministic sum, and the bias of the default cutoff."""
    case, cmin, output = "cr2-sv-24e-no", 5e-4, RESULTS / "error-bars.h5"
    settings = {"integrals": fcidump(case), "cmin": cmin, "pt2": False, "output": output} | INPUT_ORBITALS
    icipt2.run(settings, fresh=True)
    wave = read_checkpoint(output).entries[0].steps[0].wave
    engine = Engine.around(read_fcidump(fcidump(case)).integrals, wave, Resources(2, 8 << 30))
    exact = pt2(engine, wave, cmin=cmin, cutoff=1e-3, error=0, seed=0, finished={}).energies[0]

    def rows() -> Iterator[list[object]]:
        classes: dict[str, np.ndarray] = {}  # a class's sum does not depend on the seed
        for error in (2e-4, 1e-4, 3e-5):
            runs = [
                pt2(engine, wave, cmin=cmin, cutoff=1e-3, error=error, seed=seed, finished=classes)
                for seed in range(400)
            ]
            misses, errors = np.array([(found.energies[0] - exact, found.errors[0]) for found in runs]).T
            mean = f"{misses.mean():+.1e} +- {misses.std(ddof=1) / 20:.1e}"
            yield [error, np.count_nonzero(errors), f"{errors.mean():.1e}", mean, np.sum(np.abs(misses) <= 2 * errors)]

    print_table(["pt2.error", "runs sampled", "mean error bar", "mean deviation", "within two error bars"], rows())

    def biases() -> Iterator[list[object]]:
        for case, cmin in [
            ("h2o-dz", 1e-4),
            ("n2-dz", 1e-4),
            ("cr2-sv-24e-no", 5e-4),
            ("cr2-sv-24e-no", 2e-4),
            ("fe2s2", 5e-4),
        ]:
            screened, whole = (
                run("bias", case, cmin=cmin, pt2={"error": 0, "cutoff": cutoff}, **INPUT_ORBITALS).step["e_pt2"]
                for cutoff in (1e-3, 0)
            )
            yield [case, cmin, f"{whole:.6f}", f"{screened - whole:+.1e}"]

    print_table(["file", "cmin", "unscreened E_PT2", "bias"], biases())
