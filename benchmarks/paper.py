"""The authors' published rows beside ours. These runs continue from their checkpoints."""

from __future__ import annotations

import numpy as np

from icipt2.files.checkpoint import read_checkpoint, write_checkpoint
from icipt2.workflow.summary import summarize

from .harness import INPUT_ORBITALS, RESULTS, fcidump, run
from .published import FIGURES, compare, example

# cmin: CSFs, E_var, E_total
HF_DIMER = {
    1e-4: (41_479, -200.51099312, -200.53497764),
    5e-5: (99_918, -200.51739572, -200.53510177),
    3e-5: (212_675, -200.52196958, -200.53522285),
}
CR2_STATIC = {
    5e-5: (840_568, -2099.809883, -2099.903447),
    4e-5: (1_168_810, -2099.818110, -2099.904792),
    3e-5: (1_779_100, -2099.827922, -2099.906404),
    2e-5: (3_233_090, -2099.840470, -2099.908481),
    1.5e-5: (4_989_382, -2099.847846, -2099.909859),
    1e-5: (9_034_413, -2099.858790, -2099.911610),
    9e-6: (10_542_471, -2099.861208, -2099.912028),
}
CR2_DYNAMIC = {5e-5: (896_527, -2099.81095, -2099.90466)}


def hf_dimer() -> None:
    """The HF dimer in natural orbitals, then deterministic PT2 on about 200,000 CSFs."""
    ladder = {"cmin": list(HF_DIMER), "orbitals": {"kind": "natural", "cmin": 1e-4}, "selection": {"similarity": 0.95}}
    compare(run("hf-dimer", "hf-dimer-adz", pt2={"error": 1e-5}, **ladder), HF_DIMER)
    # Continuing the checkpoint with the earlier steps marked as exact leaves only the last PT2 to time.
    record = read_checkpoint(output := RESULTS / "hf-dimer" / "input.h5")
    for step in record.entries[0].steps[:-1]:
        step.correction.target = 0.0
    write_checkpoint(output, record, summarize(record))
    compare(run("hf-dimer", "hf-dimer-adz", fresh=False, pt2={"error": 0}, **ladder), HF_DIMER)


def cr2() -> None:
    """Cr2 (28e, 76o) with static natural orbitals."""
    compare(example("cr2-dz", fcidump("cr2-dz")), CR2_STATIC)


def cr2_dynamic() -> None:
    """The first row of Cr2 (28e, 76o) with the dynamic schedule."""
    compare(example("cr2-dz-dynamic", fcidump("cr2-dz")), CR2_DYNAMIC)


def cr2_sv() -> None:
    """All-electron Cr2 in the SV basis; the paper extrapolates to -2086.44468."""
    compare(example("cr2-sv"), {})


def criteria() -> None:
    """The ranking criteria on Cr2/SV, drawn to docs/figures/criteria.png. Needs matplotlib."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 2.9), layout="constrained")
    energy, waste, effort = figure.subplots(1, 3)
    for name, marker in [("iCI", "o"), ("CIPSI", "s"), ("HBCI", "^")]:
        options = {"selection": {"criterion": name, "similarity": 0.95}, "pt2": {"error": 0}, **INPUT_ORBITALS}
        job = run(f"criteria-{name}", "cr2-sv-48e-no", fresh=False, cmin=[2e-3, 1.5e-3, 1e-3, 6e-4, 4e-4], **options)
        steps = job.states[0]["steps"]
        columns = [[step["n_csf"], step["e_var"], step["n_csf_unpruned"], *step["seconds"].values()] for step in steps]
        sizes, e_var, unpruned, selecting, perturbing = np.array(columns).T
        print(f"{name}: {sizes[-1]:,.0f} CSFs, E_var {e_var[-1]:.6f}, unpruned {unpruned[-1]:,.0f}, ", end="")
        print(f"{selecting[-1]:.1f} + {perturbing[-1]:.1f} s")
        for axes, values in [(energy, e_var + 2086), (waste, unpruned / sizes), (effort, selecting / perturbing)]:
            axes.plot(sizes / 1000, values, marker=marker, markersize=4, linewidth=1, label=name)
            axes.set_xlabel("thousands of CSFs")
    energy.set(ylabel=r"$E_\mathrm{var}$ + 2086 / $E_\mathrm{h}$")
    waste.set(ylabel="unpruned / pruned size")
    effort.set(yscale="log", ylabel="variational / PT2 time")
    energy.legend(frameon=False)
    figure.savefig(FIGURES / "criteria.png", dpi=130)
