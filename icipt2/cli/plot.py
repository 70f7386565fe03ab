"""The figure of a run: its extrapolation, spectrum and properties. That of a scan has its curves."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..files.atomic import check_writable, replacing
from ..model.results import Results, State
from ..model.scans import ScanResults
from ..runtime.extras import require_extra
from .spectroscopy_plots import panels
from .spectrum_plots import COLOURS, MARKERS, draw_curves, draw_levels, typeset
from .spectrum_table import name_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMATS = ("png", "svg", "pdf")


def plot_results(results: Results | ScanResults, path: Path) -> None:
    """Write the figure in the format that the path's ending names."""
    kind = path.suffix.lower().lstrip(".")
    if kind not in FORMATS:
        raise InputError(f"{path}: the plot's name must end in .png, .svg or .pdf.")
    if not (results.curves if isinstance(results, ScanResults) else results.states):
        raise InputError("the checkpoint has no finished step to plot yet. Let the run go on first.")
    require_extra("matplotlib", "plot", "`icipt2 plot`")
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    check_writable(path)
    drawings = _drawings(results)
    columns = len(drawings) if len(drawings) < 4 else -(-len(drawings) // 2)
    rows = -(-len(drawings) // columns)
    with rc_context({"font.size": 9, "pdf.fonttype": 42, "xtick.direction": "in", "ytick.direction": "in"}):
        figure = Figure(figsize=(max(3.6 * columns, 4.0), 3.3 * rows), layout="constrained")
        for place, draw in enumerate(drawings, 1):
            draw(figure.add_subplot(rows, columns, place))
        with replacing(path) as stream:
            figure.savefig(stream, format=kind, dpi=300)


def _drawings(results: Results | ScanResults) -> list[Callable[[Axes], None]]:
    if isinstance(results, ScanResults):
        return [partial(draw_curves, scan=results)]
    solved = [state for state in results.states if state.solved]
    # Past a handful of lines, only each entry's first root can be told apart.
    fitted = [state for state in solved if state.root == 0 or len(solved) <= len(COLOURS)]
    drawings: list[Callable[[Axes], None]] = [partial(_draw_extrapolations, states=fitted)]
    if outside := [state for state in fitted if state.dynamic and len(state.dynamic.steps) > 1]:
        drawings.append(partial(_draw_dynamic, states=outside))
    return drawings + [partial(draw_levels, results=results)] * (len(results.states) > 1) + panels(results)


def _draw_dynamic(axes: Axes, states: list[State]) -> None:
    """Each state's NEVPT2 energies are drawn from that of its last step, so that several fit on one axis."""
    for number, state in enumerate(states):
        assert state.dynamic is not None
        own, distances = state.dynamic, {step.cmin: abs(step.e_pt2) for step in state.steps}
        rows = [(distances[step.cmin], step.energy - own.energy, step.error) for step in own.steps]
        style: dict[str, Any] = {"color": COLOURS[number % len(COLOURS)], "markersize": 4, "linewidth": 1, "capsize": 2}
        x, y, errors = 1000 * np.transpose(rows)
        axes.errorbar(x, y, errors, fmt=f"{MARKERS[number % len(MARKERS)]}-", **style)
        if limit := own.extrapolation:
            point = 0, 1000 * (limit.energy - own.energy), 1000 * limit.error
            axes.errorbar(*point, fmt=MARKERS[number % len(MARKERS)], markerfacecolor="white", clip_on=False, **style)
    axes.set_xlim(left=0)
    axes.set_xlabel(r"$|E_\mathrm{PT2}|$ / m$E_\mathrm{h}$")
    axes.set_ylabel(r"NEVPT2, less its last step / m$E_\mathrm{h}$")


def _draw_extrapolations(axes: Axes, states: list[State]) -> None:
    for number, state in enumerate(states):
        style: dict[str, Any] = {"color": COLOURS[number % len(COLOURS)], "markersize": 4, "linewidth": 1, "capsize": 2}
        marker, fit = MARKERS[number % len(MARKERS)], state.extrapolation
        distances = 1000 * np.abs([step.e_pt2 for step in state.steps])
        label = typeset(name_of(state))
        label += f", root {state.root}" if any(other.root for other in states) else ""
        if fit and len(states) == 1:
            digits = int(np.clip(1 - np.floor(np.log10(fit.error + 1e-12)), 2, 8))
            label += f"\nlimit {fit.energy:.{digits}f} ± {fit.error:.{digits}f}".replace("-", "\N{MINUS SIGN}")
        energies, errors = zip(*((step.e_total, step.e_pt2_error) for step in state.steps), strict=True)
        axes.errorbar(distances, energies, errors, fmt=marker, label=label, **style)
        if fit:
            ends = np.array([0, distances[-fit.points :].max()])
            axes.plot(ends, fit.energy + fit.slope * ends / 1000, color=style["color"], linewidth=1)
            axes.errorbar(
                0, fit.energy, fit.error, fmt=marker, markerfacecolor="white", clip_on=False, zorder=5, **style
            )
    axes.set_xlim(left=0)
    axes.set_xlabel(r"$|E_\mathrm{PT2}|$ / m$E_\mathrm{h}$")
    axes.set_ylabel(r"$E_\mathrm{total}$ / $E_\mathrm{h}$")
    axes.ticklabel_format(useOffset=False)
    if len(states) > 2:
        axes.figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=8)
    else:
        axes.legend(frameon=False, fontsize=8)
