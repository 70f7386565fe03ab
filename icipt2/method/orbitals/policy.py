"""The thresholds of the choice of orbitals. Those of bond orbitals and of CASSCF stand beside their code."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class OrbitalPolicy:
    """Which orbitals are tried, and how they are localized and optimized."""

    # Orbitals are abandoned if their first selection ends above the best one's by this multiple of its PT2 energy, as
    # they then miss twice as much. The margin is wider before other starts have been tried: the lowest CSFs may be a
    # dead end, and that of [2Fe-2S] lags by three times.
    lag: float = 1.0
    first_lag: float = 4.0
    cheap_csfs: int = 1000  # beside a smaller trial, a second search takes a fraction of a second
    size_class: float = 1.6  # along a scan, all kinds compete again once the CSFs have changed by this factor
    # Natural orbitals follow in any case. So a mean field is worth its own trial only if it brings this share of what
    # selection gains over the lowest CSF, as it does in the sites of the 4x4 Hubbard model.
    mean_field_share: float = 0.25
    overlap_determinants: int = 60  # of each root; they tell one state from another in milliseconds

    open_shell: tuple[float, float] = (0.35, 1.65)  # natural occupations between these count as open shells
    most_localized: int = 40  # orbitals at once; the time grows as the fourth power of their number
    localization_sweeps: int = 60  # ends a localization that creeps along a flat direction

    smallest_curvature: float = 2e-4  # in Eh; it keeps still the orbitals that the wave function hardly uses
    largest_angle: float = 0.3  # in radians; a longer step leaves behind the space that was selected
    gradient_residual: float = 3e-5  # in Eh, of the CI from which an orbital gradient is taken
    least_gain: float = 1e-8  # in Eh; a cycle that gains less has only moved rounding errors


ORBITALS = OrbitalPolicy()
