"""Running the files in inputs/, and setting their rows beside published ones."""

from __future__ import annotations

import json
from pathlib import Path

from .harness import ICIPT2, RESULTS, ROOT, Measured, measure, print_table

FIGURES = ROOT / "docs" / "figures"


def example(name: str, integrals: Path | None = None) -> Measured:
    """One of inputs/, perhaps with integrals from elsewhere. It continues from its checkpoint."""
    changes = [f"output={json.dumps(str(RESULTS / name / 'result.h5'))}"]
    if integrals:
        changes += ["molecule=", f"integrals={json.dumps(str(integrals))}"]
    flags = [word for change in changes for word in ("--set", change)]
    return measure([*ICIPT2, "run", ROOT / "inputs" / f"{name}.yaml", "--json", *flags], RESULTS / name)


def compare(job: Measured, published: dict[float, tuple[int, float, float]]) -> None:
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
