"""The thresholds of PT2."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Pt2Policy:
    """How the external CSFs are screened, divided into classes and sampled. A pair is a parent and a move."""

    amplitude_floor: float = 5e-9  # in Eh: the paper's second cutoff
    # A loose screening drops CSFs, children and amplitudes below these multiples of its cutoff. Most externals have one
    # or two terms near the cutoff: they cost much, and add hardly any noise.
    loose_csf: float = 0.4
    loose_child: int = 6
    loose_amplitude: int = 2
    most_classes: int = 60_000  # each has a list of moves for each orbital, so these take 50 MB at 100 orbitals
    fewest_sampled_classes: int = 100  # so that the least sample is under a third of them
    # A class to be sampled has at least this many pairs, and this many for each parent. Smaller ones spend their time
    # on visiting parents, and larger ones make the least sample dear. Set on butadiene and Cr2. The tight level hardly
    # ever needs more than the least sample, so its classes are smaller.
    sampled_pairs: int = 10_000
    pairs_per_parent: float = 2.0
    tight_pairs_per_parent: float = 0.5
    ample_pairs: int = 600_000  # in a class; beyond this the least sample is more than an error bar needs
    batch_seconds: float = 10.0  # between two chances to save and to report progress

    # A heavy external reaches these multiples of cmin in its first-order coefficient, its amplitude and the bound on
    # its configuration's. A third of the first takes fifty times as many CSFs of butadiene, and lowers the noise by
    # only a sixth.
    heavy_coefficient: float = 2.0
    heavy_amplitude: float = 2.0
    heavy_bound: float = 6.0
    heavy_share: float = 0.25  # of the space at most, as each costs a row of H; else those thresholds double
    leading_weight: float = 0.05  # the single excitations of a configuration with this weight are heavy too
    # Where cmin^2 is below this share of the error, it takes thousands of heavy externals to make up the error. A
    # sample then meets enough of them, and the search would cost more than the sampling.
    fine_grain: float = 2.5e-5
    smallest_gap: float = 1e-8  # in Eh, of a denominator; the kernel has the same

    least_sample: int = 16  # classes in each half of a level; fewer give an unreliable variance
    optimism: float = 5.0  # a sample of n that ends on a low variance understates it by about this share over n

    # Loose cutoffs fall from cmin by this factor, and two levels are at least this many such steps apart.
    cutoff_step: float = 2.0
    least_steps: int = 2
    most_screenings: int = 10  # loose ones; they span the default cutoff, a thousandth of cmin
    most_levels: int = 4  # that are sampled; each has its own tables to set up
    fine_start: float = 4.0  # where all terms are small beside the error, the cutoffs begin at this multiple of cmin
    # Costs in pairs at a loose screening, measured on Cr2 and butadiene: a pair at the tight screening, one with many
    # open shells there, a visit to a parent for one class, and setting a level up.
    tight_cost: float = 1.5
    tight_walk_cost: int = 45
    visit_cost: float = 0.3
    level_cost: float = 2e5
    noise_power: float = 0.8  # of its cutoff, by which a level's noise falls; in butadiene it is 0.6 to 1.1


PT2 = Pt2Policy()
