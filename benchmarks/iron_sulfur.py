"""[2Fe-2S] beside the paper and DMRG."""

from __future__ import annotations

from itertools import zip_longest
from pathlib import Path

from icipt2.model.units import HARTREE_IN_EV

from .dmrg import export, run_dmrg
from .harness import INPUT_ORBITALS, earlier_checkout, fcidump, print_table, run
from .published import FIGURES, compare, draw, example, print_couplings

DMRG_SINGLET = -116.605609
PAPER_SINGLET = {2e-5: (568_382, -116.602301, -116.604325)}
# In eV, by multiplicity.
PAPER_GAPS = {
    1: [0.0, 1.718, 1.774],
    3: [0.034, 0.889, 1.376, 1.635, 1.701, 1.727, 1.787],
    5: [0.112, 1.044, 1.159, 1.409, 1.502, 1.664, 1.706, 1.776, 1.803],
    7: [0.246, 1.225, 1.269, 1.391, 1.480, 1.578, 1.652, 1.738],
    9: [0.454, 1.340, 1.434, 1.482, 1.605, 1.645, 1.774, 1.786],
    11: [0.767],
}
HIGHEST_GAP = 1.85


def fe2s2() -> None:
    """The [2Fe-2S] singlet in the file's own orbitals, with the weights of the irons' electron counts."""
    compare(job := example("fe2s2-paper", fcidump("fe2s2")), PAPER_SINGLET)
    weights = job.states[0]["analysis"]["group_weights"][:10]
    print_table(
        ["electrons", "weight"], ([tuple(row["electrons"].values()), f"{row['weight']:.2%}"] for row in weights)
    )


def fe2s2_spins() -> None:
    """The lowest state of all six spins of [2Fe-2S], drawn to docs/figures/fe2s2.png; also timed by $EARLIER."""
    job = example("fe2s2-spins", fcidump("fe2s2"))
    rows = (
        [
            state["multiplicity"],
            "{energy:.6f} +- {error:.0e}".format(**state["extrapolation"]),
            f"{state['gap_ev']:.4f}",
            gap,
        ]
        for state, gap in zip(job.states, (gaps[0] for gaps in PAPER_GAPS.values()), strict=True)
    )
    print_table(["2S+1", "energy", "gap, eV", "paper, eV"], rows)
    print_couplings(job)
    draw("fe2s2-spins", "fe2s2.png")
    if earlier := earlier_checkout():
        job = example("fe2s2-spins", fcidump("fe2s2"), earlier)
        gaps = " ".join(f"{state['gap_ev']:.4f}" for state in job.states)
        print(f"The earlier version: gaps {gaps} eV, {job.wall:.0f} s, {job.peak_gb:.1f} GB")


def _high_spin_integrals() -> Path:
    example("fe2s2-high-spin", fcidump("fe2s2"))
    return export("fe2s2-high-spin", "fcidump", "result.h5")


def fe2s2_spectrum() -> None:
    """The states of [2Fe-2S] up to 1.8 eV, drawn to docs/figures/spectrum.png. Needs matplotlib."""
    from matplotlib.figure import Figure

    job = example("fe2s2-spectrum", _high_spin_integrals())
    gaps = {
        multiplicity: sorted(state["gap_ev"] for state in job.states if state["multiplicity"] == multiplicity)
        for multiplicity in PAPER_GAPS
    }
    rows = [
        [multiplicity, source, *(f"{gap:.3f}" for gap in table[multiplicity])]
        for multiplicity in PAPER_GAPS
        for source, table in (("icipt2", gaps), ("paper", PAPER_GAPS))
    ]
    columns = list(zip_longest(*rows, fillvalue=""))
    print_table(["2S+1", "", *map(str, range(len(columns) - 2))], zip(*columns, strict=True))
    print(f"\n{job.wall:.0f} s, {job.peak_gb:.1f} GB")

    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    axes = figure.subplots()
    for label, table, left, colour in [("icipt2", gaps, -0.8, "#0072B2"), ("paper", PAPER_GAPS, 0.04, "#D55E00")]:
        levels = [(key + left, gap) for key in table for gap in table[key] if gap < HIGHEST_GAP]
        starts, heights = zip(*levels, strict=True)
        axes.hlines(heights, starts, [start + 0.76 for start in starts], color=colour, linewidth=1.2, label=label)
    axes.set(xticks=list(PAPER_GAPS), xlabel="Multiplicity 2S+1", ylabel="Excitation energy / eV")
    axes.legend(frameon=False, loc="lower right")
    figure.savefig(FIGURES / "spectrum.png", dpi=130)


def _above_singlet(energies: list[str]) -> str:
    return " ".join(f"{HARTREE_IN_EV * (float(energy) - DMRG_SINGLET):.3f}" for energy in energies)


def fe2s2_quintets() -> None:
    """The three lowest quintets of [2Fe-2S] by state-averaged DMRG from a random start. Needs block2."""
    options = ["--multiplicity=5", "--roots=3", "--threads=1"]
    job = run_dmrg("fe2s2-quintets", fcidump("fe2s2"), "50:4", "100:4", "150:2", "250:2", *options)
    rows = ([size, _above_singlet(energies)] for size, *energies in map(str.split, job.output.splitlines()))
    print_table(["M", "eV above the converged singlet"], rows)


def fe2s2_triplets() -> None:
    """The three lowest triplets of [2Fe-2S] by DMRG, started from our leading CSFs. Needs block2."""
    name, triplets = "fe2s2-triplets", {"multiplicity": 3, "irrep": 1}
    orbitals = {"kind": "optimized", "order": "input", "cmin": 1e-3}
    start = {"integrals": str(_high_spin_integrals()), "states": triplets | {"roots": 3}, "orbitals": orbitals}
    run(name, None, cmin=1e-3, pt2=False, **start)
    integrals = export(name, "fcidump")
    # The third triplet converges late, so it takes spare roots and PT2 to find it.
    search = {"integrals": str(integrals), "states": triplets | {"roots": 6}, **INPUT_ORBITALS}
    last = [state["steps"][-1] for state in run(name, None, cmin=1e-3, pt2={"error": 1e-3}, **search).states]
    lowest = sorted(range(len(last)), key=lambda root: last[root]["e_total"])[:3]
    job = run_dmrg(name, integrals, export(name, "csfs"), *map(str, lowest), script="dmrg_refining_script.py")
    print("eV above the converged singlet:", _above_singlet(job.output.split()))


def block2() -> None:
    """The [2Fe-2S] singlet to 0.1 mEh, beside DMRG by block2 (`pip install block2`; $BLOCK2_PYTHON if elsewhere)."""
    ours = run("fe2s2-singlet", "fe2s2", accuracy=1e-4)
    fit = ours.states[0]["extrapolation"]
    stages = ["50:4", "100:4", "250:4", "500:2", "500:2", "750:2"]
    theirs = run_dmrg("block2", fcidump("fe2s2"), *stages, "--residual=3e-6", f"--enough={DMRG_SINGLET + 1e-4}")
    size, energy = theirs.output.split()[-2:]
    rows = [
        ["icipt2", f"{fit['energy']:.6f} +- {fit['error']:.1e}", f"{ours.wall:.0f}", f"{ours.peak_gb:.1f}"],
        [f"block2, M = {size}", f"{float(energy):.6f}", f"{theirs.wall:.0f}", f"{theirs.peak_gb:.1f}"],
    ]
    print_table(["program", "energy", "seconds", "peak GB"], rows)
