"""The thresholds of the eigensolver, and of the way in which H is held."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class EigensolverPolicy:
    """When a space is solved densely, by iVI on a model of H, or by iVI on all of H."""

    dense_limit: int = 400  # CSFs; up to here LAPACK's few milliseconds beat the iterations' overhead in Python
    most_iterations: int = 300  # on all of H, after which a step has not converged
    # The model cannot keep this many roots apart if they lie closer than this many Eh, as [2Fe-2S]'s triplets do.
    crowded_roots: int = 4
    crowded_spacing: float = 0.015
    rough_residual: float = 1e-4  # in Eh, of a solution that only starts a selection

    dependence: float = 1e-12  # a direction that shrinks below this share of its squared norm is linearly dependent
    # In Eh. A smaller denominator lets a few CSFs dominate a correction, and a larger one slows the low ones.
    smallest_denominator: float = 1e-2
    # The direction of a smaller step is mostly rounding error, which differs with the threads and must not steer. The
    # second is a share of the largest step.
    smallest_step: float = 1e-11
    smallest_step_share: float = 1e-2

    exact_blocks: int = 4  # of roots whose exact products are kept; each costs two vectors a root
    # A solve on the model gives way to the plain iteration after so many iterations, after so many exact products, or
    # when so many of those have not halved the residual.
    most_model_iterations: int = 100
    most_exact_products: int = 20
    stalled_products: int = 3
    # An exact product leaves a seventh to a half of the residual, so the model is solved no further than this share.
    model_reduction: float = 0.1
    # A rough solve ends after this many exact products, unless its last step was longer than the trusted norm. Fewer
    # leave errors that change which CSFs pass cmin, and more are undone by the next selection. The model of families is
    # closer, and takes one fewer.
    rough_exact_products: int = 4
    trusted_step: float = 0.1

    window_dense_limit: int = 2500  # CSFs; up to here all roots are computed, in seconds and 300 MB
    window_iterations: int = 250  # interior roots converge slowly, or not at all


EIGENSOLVER = EigensolverPolicy()


@dataclass(frozen=True)
class LayoutPolicy:
    """Whether the doubles of H are held as elements or as families, and which elements count as strong."""

    # Elements of at least 2^-7 Eh are strong: few, but enough to steer the eigensolver. In a large matrix the threshold
    # rises, at most to 2^-4, until they are a share that can nearly always be stored. Set on Cr2, where two fifths of
    # the elements pass 2^-7. A smaller share takes more exact products.
    strong_exponents: range = range(7, 3, -1)
    large_matrix: float = 8e7  # elements; such a matrix strains the memory
    strong_share: float = 0.06
    # Among families the strong elements are found anew in each space, and are half of what is stored. On Cr2, twice
    # this share is no faster.
    families_strong_share: float = 0.1
    # For each CSF, so that they take about as much memory as the vectors however long the rows grow. Any that do not
    # fit are found again in every iteration, which is many times slower.
    most_strong: int = 40
    families_bytes_share: float = 0.2  # of the memory of all elements; 0.13 to 0.25 in the benchmarks
    fewest_for_families: int = 20_000  # CSFs; a smaller space is solved before their tables have paid
    longest_image: int = 20_000  # numbers; each member of a family takes 16 bytes for each

    # In nanoseconds, from Cr2, N2 and the HF dimer. With elements: building one, and multiplying by it as often as one
    # cmin takes, with this share more for each further root.
    build_cost: int = 150
    products_cost: int = 120
    further_root: float = 0.15
    # With families, in each product: a CSF in a family, each number of its image, and an element.
    term_cost: int = 20
    place_cost: float = 1.5
    pair_cost: float = 1.5
    # One cmin takes about this many products with families for each root, and finding them costs as much as this many.
    family_products: int = 15
    finding_products: int = 9
    recomputing_risk: float = 3.0  # a factor on a large matrix, whose elements may have to be recomputed

    usable_share: float = 0.88  # of the free memory; the rest is for tiles in the making and the gaps between them
    # With many threads, families are cut into pieces of so many pairs of CSFs. A CSF has some thousands of those, so
    # each thread gets some tens of pieces. A smaller piece than the least would take longer to find again than to use.
    piece_pairs_per_csf: int = 50
    least_piece_pairs: float = 5e5


LAYOUT = LayoutPolicy()
