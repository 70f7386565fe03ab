"""The authors' published rows beside ours. These runs continue from their checkpoints."""

from __future__ import annotations

import json
from collections.abc import Sequence

import numpy as np

from icipt2.files.checkpoint import read_checkpoint, write_checkpoint
from icipt2.summary import summarize

from .harness import ICIPT2, INPUT_ORBITALS, RESULTS, ROOT, Measured, fcidump, measure, print_table, run, write_input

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
}
CR2_DYNAMIC = {5e-5: (896_527, -2099.81095, -2099.90466)}
FE2S2 = {2e-5: (568_382, -116.602301, -116.604325)}
FE2S2_GAPS = [0.0, 0.034, 0.112, 0.246, 0.454, 0.767]


def _example(name: str, case: str | None = None, changes: Sequence[str] = ()) -> Measured:
    """One of inputs/, with its integrals taken from the benchmark file `case`."""
    changes = [f"output={json.dumps(str(RESULTS / name / 'result.h5'))}", *changes]
    if case:
        changes += ["molecule=", f"integrals={json.dumps(str(fcidump(case)))}"]
    flags = [word for change in changes for word in ("--set", change)]
    return measure([*ICIPT2, "run", ROOT / "inputs" / f"{name}.yaml", "--json", *flags], RESULTS / name)


def _compare(job: Measured, published: dict[float, tuple[int, float, float]]) -> None:
    rows = []
    for step in job.states[0]["steps"]:
        ours = [f"{step['n_csf']:,}", f"{step['e_var']:.6f}", f"{step['e_total']:.6f}"]
        if theirs := published.get(step["cmin"]):
            gaps = [f"{step['n_csf'] / theirs[0] - 1:+.1%}"]
            gaps += [
                f"{1000 * (step[name] - value):+.2f}"
                for name, value in zip(("e_var", "e_total"), theirs[1:], strict=True)
            ]
            ours = [f"{value} ({gap})" for value, gap in zip(ours, gaps, strict=True)]
        rows.append([step["cmin"], *ours, "{variational:.0f} + {pt2:.0f}".format(**step["seconds"])])
    print_table(["cmin", "CSFs", "E_var (mEh from the authors')", "E_total", "variational + PT2, s"], rows)
    if fit := job.states[0]["extrapolation"]:
        print(f"\nExtrapolated: {fit['energy']:.6f} +- {fit['error']:.1e}")
    print(f"\n{job.wall:.0f} s, {job.cpu:.0f} CPU s, {job.peak_gb:.1f} GB")


def hf_dimer() -> None:
    """The HF dimer in natural orbitals, then deterministic PT2 on about 200,000 CSFs."""
    natural = {"kind": "natural", "cmin": 1e-4}
    _compare(run("hf-dimer", "hf-dimer-adz", cmin=list(HF_DIMER), orbitals=natural), HF_DIMER)
    path = write_input("hf-dimer", "hf-dimer-adz", cmin=list(HF_DIMER), orbitals=natural, pt2={"error": 0})
    # Continuing the checkpoint with the earlier steps marked as exact leaves only the last PT2 to time.
    record = read_checkpoint(output := path.with_suffix(".h5"))
    for step in record.entries[0].steps[:-1]:
        step.correction.target = 0.0
    write_checkpoint(output, record, summarize(record))
    _compare(measure([*ICIPT2, "run", path, "--json"], path.parent), HF_DIMER)


def cr2() -> None:
    """Cr2 (28e, 76o) with static natural orbitals."""
    _compare(_example("cr2-dz", "cr2-dz"), CR2_STATIC)


def cr2_dynamic() -> None:
    """The first row of Cr2 (28e, 76o) with the dynamic schedule."""
    _compare(_example("cr2-dz-dynamic", "cr2-dz"), CR2_DYNAMIC)


def cr2_sv() -> None:
    """All-electron Cr2 in the SV basis; the paper extrapolates to -2086.44468."""
    _compare(_example("cr2-sv"), {})


def fe2s2() -> None:
    """The [2Fe-2S] singlet in the file's own orbitals, with the weights of the irons' electron counts."""
    _compare(job := _example("fe2s2-paper", "fe2s2"), FE2S2)
    weights = job.states[0]["analysis"]["group_weights"][:10]
    print_table(
        ["electrons", "weight"], ([tuple(row["electrons"].values()), f"{row['weight']:.2%}"] for row in weights)
    )


def fe2s2_spins() -> None:
    """The lowest state of all six spins of [2Fe-2S]."""
    job = _example("fe2s2-spins", "fe2s2")
    rows = (
        [
            state["multiplicity"],
            "{energy:.6f} +- {error:.0e}".format(**state["extrapolation"]),
            f"{state['gap_ev']:.4f}",
            gap,
        ]
        for state, gap in zip(job.states, FE2S2_GAPS, strict=True)
    )
    print_table(["2S+1", "energy", "gap, eV", "paper, eV"], rows)
    print(f"\n{job.wall:.0f} s, {job.peak_gb:.1f} GB")


def criteria() -> None:
    """The ranking criteria on Cr2/SV, drawn to docs/figures/criteria.png. Needs matplotlib."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 2.9), layout="constrained")
    energy, waste, effort = figure.subplots(1, 3)
    for name, marker in [("iCI", "o"), ("CIPSI", "s"), ("HBCI", "^")]:
        options = {"selection": {"criterion": name}, "pt2": {"error": 0}, **INPUT_ORBITALS}
        steps = run("criteria", "cr2-sv-48e-no", cmin=[2e-3, 1e-3, 6e-4, 4e-4], **options).states[0]["steps"]
        columns = [[step["n_csf"], step["e_var"], step["n_csf_unpruned"], *step["seconds"].values()] for step in steps]
        sizes, e_var, unpruned, selecting, perturbing = np.array(columns).T
        for axes, values in [(energy, e_var + 2086), (waste, unpruned / sizes), (effort, selecting / perturbing)]:
            axes.plot(sizes, values, marker=marker, markersize=4, linewidth=1, label=name)
    energy.set(xscale="log", xlabel="CSFs", ylabel=r"$E_\mathrm{var}$ + 2086 / $E_\mathrm{h}$")
    waste.set(xscale="log", xlabel="CSFs", ylabel="unpruned / pruned size")
    effort.set(xscale="log", yscale="log", xlabel="CSFs", ylabel="variational / PT2 time")
    energy.legend(frameon=False)
    (ROOT / "docs" / "figures").mkdir(parents=True, exist_ok=True)
    figure.savefig(ROOT / "docs" / "figures" / "criteria.png", dpi=130)
