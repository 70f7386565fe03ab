"""The thresholds of the search for the lowest states, of its mean fields and of metal clusters."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class SearchPolicy:
    """The thresholds that hold at any effort. Energies are in Eh."""

    # The search for low configurations keeps this many in each irrep, and tries this many moves from each. A wider beam
    # costs time; this one finds the lowest CSF of the tests' shuffled random integrals.
    beam: int = 24
    moves_per_irrep: int = 12
    most_sweeps: int = 40  # ends a search that keeps finding lower ones
    csfs_tried: int = 132  # a configuration with more is judged by this many, the two extreme couplings among them

    start_size: int = 100  # CSFs of a start, whose dense solve then takes a few milliseconds
    most_families: int = 120  # whose orbital relaxation is estimated; those with the lowest CSFs
    most_singles: int = 30_000  # CSFs; a dense H of so many with many open shells takes seconds
    # A state with no CSF above this weight is spread too widely for its lowest CSFs to tell where it lies.
    spread_weight: float = 0.4

    # The values of cmin at which starts are compared. At the first, a start of Cr2 has a few hundred CSFs. Each costs
    # two to four times the one before.
    cmins: tuple[float, ...] = (1e-2, 4e-3, 2e-3, 1e-3, 5e-4, 2.5e-4, 1e-4, 5e-5)
    growth: float = 3.0  # of a space, from one of these to the next
    fine_cmin: float = 1e-3  # spread starts enter here, and from here on two roots can be told to be degenerate
    cluster_gap: float = 1e-3  # roots of a start that lie this close are kept together, as they may be one term
    # A start with this weight in a relaxed root lies in that root's space, and so has had its chance.
    seen_weight: float = 0.01
    similarity: float = 0.8  # of two rounds at which a start has relaxed; a rough space suffices to rank it
    repeat_miss: float = 0.25  # of a loser: what a start counts that only repeats a known state, as it costs little
    runners_up: int = 5  # that are reported

    same_state: float = 0.5  # a root repeats others if more than this share of its weight lies in them
    pt2_cutoff: float = 0.05  # as a share of cmin; a tighter PT2 is dearer than the selection that it judges
    # A gap is uncertain by this share of the larger PT2 energy, and by more at a start's first cmin. Cr2's gaps move by
    # up to a tenth of it from cmin 1e-2 to 4e-3.
    gap_share: float = 0.15
    first_gap_share: float = 0.2
    # Roots within this energy, plus this share of their PT2 energy, are one level: either is the answer.
    tie: float = 1e-4
    tie_share: float = 0.02
    # Above this many CSFs PT2 is sampled, to a share of itself that is too small to split a level.
    sampled_csfs: int = 10_000
    sampling_share: float = 3e-3
    crowded_gap: float = 1.6e-3  # 1 kcal/mol; a closer spin coupling or placement gets a warning

    unseen_integral: float = 1e-3  # a smaller one is never followed at the thresholds of the search
    # The orbitals of an atomic shell agree in h_pp and in (pp|pp) within these shares of (pp|pp). Wider ones would join
    # shells, and narrower ones make more starts. These find the five shells of copper in its ROHF orbitals.
    shell_energy: float = 0.3
    shell_size: float = 0.08
    weak_link: float = 0.1  # two orbitals are weakly coupled below this share of the strongest coupling of each

    window_size: int = 1000  # CSFs at the bottom and around a window; their dense solve takes a second
    # A root is kept if this multiple of its PT2 energy, plus this energy, would bring it into the window.
    window_pt2_factor: float = 1.5
    window_margin: float = 1e-3


SEARCH = SearchPolicy()


@dataclass(frozen=True)
class MeanFieldPolicy:
    """A mean field ends at a step that gains less than its tolerance in Eh, or after its steps."""

    # Restricted orbitals only start a selection, so a smaller gain is not worth the n^4 work of a step.
    restricted_tolerance: float = 1e-4
    restricted_steps: int = 12
    # Heisenberg couplings are differences of polarized energies, and close ones differ by tens of microhartrees.
    polarized_tolerance: float = 1e-7
    polarized_steps: int = 100
    # Placements of equal energy must tie when they are rounded to 1e-7 Eh.
    fixed_occupation_tolerance: float = 1e-9
    fixed_occupation_steps: int = 80
    smallest_gap: float = 0.05  # between two orbitals in the preconditioner, which bounds the first steps


MEAN_FIELD = MeanFieldPolicy()


@dataclass(frozen=True)
class ClusterPolicy:
    """How a metal cluster's atoms, their Heisenberg model and any mixed valence are found. Energies are in Eh."""

    # Two orbitals are on one atom if (pq|qp) exceeds this share of (pp|pp). In iron-sulfur clusters it is above 0.025
    # within an iron, and below 0.003 between two.
    same_atom: float = 0.01
    own_weight: float = 0.6  # of an orbital on the atom that it belongs to; one that two atoms share has a half
    # A closed or empty orbital belongs to the atoms' open shells if it has this share of an open orbital's exchange
    # with the others, and this share of its (pp|pp) once all are localized together. In iron-sulfur clusters that is
    # 0.84 or more for a 3d orbital, and 0.5 for sulfur's.
    shell_exchange: float = 0.5
    shell_size: float = 0.75
    # Its h_pp must also be within this share of (pp|pp). A metal's 3p and 4d differ from its 3d by over 1.5 times.
    shell_energy: float = 0.5
    rough_localization: float = 1e-2  # the tolerance where it only shows where the open shells are
    same_field: float = 1e-3  # two mean fields this close are one solution

    # J goes about as the squared hopping. Below this share of both atoms' strongest, it is not worth a mean field.
    weak_hopping: float = 0.005
    # The model is solved if the configuration has at most this many CSFs, and its states this many. It then takes
    # seconds.
    most_paths: int = 100_000
    most_csfs: int = 20_000
    dense_states: int = 60  # a larger model is solved by Lanczos's method
    smallest_part: float = 0.1  # a root with a smaller norm in the configuration is another kind of state

    most_arrangements: int = 128  # of the atoms' spins, at a mean field each; eight atoms have no more
    ligand_field_weight: float = 0.1  # in 1 / Eh; it tells apart the orbitals that a placement fills alike
    # Placements this near to the best get a selection, and then optimized orbitals. The mean field misses most of the
    # superexchange, which moves those of [4Fe-4S] by 7 mEh against each other. Optimization moves them by 1.5 mEh more.
    selected_within: float = 1.5e-2
    optimized_within: float = 2e-3
    most_selected: int = 8
    most_optimized: int = 3
    same_density: float = 0.2  # in electrons: two placements whose densities differ by less have become one state


CLUSTERS = ClusterPolicy()
