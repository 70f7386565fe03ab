"""Running the files in inputs/, and setting their rows beside published ones."""

from __future__ import annotations

import json
import subprocess
from pathlib import Path

from .harness import ICIPT2, RESULTS, ROOT, Measured, measure, print_table

FIGURES = ROOT / "docs" / "figures"


def example(name: str, integrals: Path | None = None, checkout: str | None = None) -> Measured:
    """One of inputs/, perhaps with integrals from elsewhere or by another version. It continues from its checkpoint."""
    folder = RESULTS / (f"{name}-earlier" if checkout else name)
    environment = {"PYTHONPATH": checkout} if checkout else {}
    changes = [f"output={json.dumps(str(folder / 'result.h5'))}"]
    if integrals:
        changes += ["molecule=", f"integrals={json.dumps(str(integrals))}"]
    flags = [word for change in changes for word in ("--set", change)]
    return measure([*ICIPT2, "run", ROOT / "inputs" / f"{name}.yaml", "--json", *flags], folder, **environment)


def draw(name: str, figure: str) -> None:
    """What `icipt2 plot` makes of a finished example."""
    subprocess.run([*ICIPT2, "plot", RESULTS / name / "result.h5", "-o", FIGURES / figure], check=True)


def print_couplings(job: Measured) -> None:
    fit = json.loads(job.output)["heisenberg"]
    for coupling in fit["couplings"]:
        error = "" if coupling["error_cm"] is None else f" +- {coupling['error_cm']:.1f}"
        print(f"\nJ = {coupling['j_cm']:.1f}{error} cm-1 for {coupling['pairs']}")
    print(f"Residual {fit['residual_cm']:.1f} cm-1; {job.wall:.0f} s, {job.peak_gb:.1f} GB")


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
