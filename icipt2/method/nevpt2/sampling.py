"""A class's sums over determinants: whole, or over a sample in which each counts 1 / (its chance to be drawn).

That chance is 1 - exp(-intensity), so the important ones are all but certain. No sample decides its own size, which
would bias it: trial samples grow until one shows how many draws the error takes, and a fresh one of that size gives
the energy.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import comb

import numpy as np

from ..._kernels import kernels
from ...runtime.resources import Resources
from .perturbers import Contribution, OneOut, OperatorBlock, SampledClass
from .policy import NEVPT2
from .reference import Reference

WHOLE = 1e100  # so many draws that every determinant is taken, and the sum is exact


@dataclass(frozen=True)
class _Sweep:
    found: Contribution
    count: int  # of determinants
    reachable: float
    is_whole: bool


def _reachable(reference: Reference, block: OperatorBlock) -> float:
    """About the most determinants that its operators can give."""
    n, (created, *removed) = len(reference.irreps), block.operators[0].tolist()
    counts = [
        own + (created // n == spin) - sum(place // n == spin for place in removed)
        for spin, own in enumerate(reference.state.electrons)
    ]
    whole = comb(n, counts[0]) * comb(n, counts[1]) / len(set(reference.irreps.tolist())) if min(counts) >= 0 else 0
    return float(min(whole, len(reference.state.values) * len(block.operators) / 4))


def _bytes_for(reference: Reference, block: OperatorBlock, draws: float, threads: int) -> int:
    """The drawn determinants, the threads' scratch and a batch of amplitudes."""
    width = len(block.operators) if block.projection is None else block.projection.shape[1]
    scratch = 24 * (2 * len(reference.irreps)) ** 3 * threads
    return int(64 * min(_reachable(reference, block), draws)) + scratch + 48 * NEVPT2.batch * width


def _sweep(perturbers: SampledClass, draws: float, seed: list[int], resources: Resources) -> _Sweep:
    reference, parts = perturbers.reference, [part for part in perturbers.begin() if part.importance.any()]
    communicator = resources.communicator
    share = communicator.rank, communicator.size
    total = sum(part.importance.sum() for part in parts)
    reachable = sum(_reachable(reference, part) for part in parts)
    draws, variance, count = WHOLE if reachable <= NEVPT2.few_determinants else draws, 0.0, 0
    for part, own_seed in zip(parts, np.random.default_rng(seed).integers(1 << 62, size=len(parts)), strict=True):
        resources.require(_bytes_for(reference, part, draws, resources.threads), "NEVPT2")
        rates = draws / total * (part.importance + NEVPT2.smallest_importance * part.importance.mean())
        rates = communicator.broadcast(rates)  # so that the ranks draw one set between them
        drawn = kernels.draw_determinants(
            reference.state, part.operators, rates, int(own_seed), resources.threads, *share
        )
        communicator.check_stop()
        repulsion = reference.repulsion if perturbers.with_commutators else None
        commutators = kernels.Commutators(
            reference.state, reference.bare, repulsion, part.operators, part.projection, resources.threads
        )
        for start in range(0, communicator.largest(len(drawn)), NEVPT2.batch):
            (x, w), intensities = commutators.evaluate(drawn[start : start + NEVPT2.batch], rates)
            communicator.check_stop()
            weights = -1 / np.expm1(-intensities)
            variance += float((weights * (weights - 1)) @ part.add(x, w, weights) ** 2)
        communicator.sum(part.sums)
        count += len(drawn)
    variance, count = communicator.sum(np.array([variance, count])).tolist()
    with resources.threaded_blas():
        found = perturbers.finish(parts)
    return _Sweep(replace(found, variance=variance), count, reachable, draws == WHOLE)


def _estimate(perturbers: SampledClass, target_variance: float, seed: list[int], resources: Resources) -> _Sweep:
    last = _sweep(perturbers, NEVPT2.pilot_draws if target_variance > 0 else WHOLE, [*seed, 0], resources)
    draws, number = NEVPT2.first_draws, 1
    while not last.is_whole:
        last = _sweep(perturbers, draws, [*seed, number], resources)
        excess = last.found.variance / target_variance if last.count >= NEVPT2.smallest_sample else np.inf
        if excess <= NEVPT2.reach and not last.is_whole:
            growth = max(NEVPT2.margin * excess, 1.0)
            final = _sweep(perturbers, draws * growth, [*seed, number + 1], resources)
            # A few rare determinants make much of the variance, and either sample may have missed them.
            larger = max(last.found.variance / growth, final.found.variance)
            return replace(final, found=replace(final.found, variance=larger))
        growth = float(np.clip((excess / 1.5) ** 0.75, 1.5, 30))
        is_nearly_whole = last.count * (NEVPT2.reach * growth) ** 0.7 > last.reachable or draws > NEVPT2.most_draws
        draws, number = WHOLE if is_nearly_whole else draws * growth, number + 1
    return last


class Sampler:
    """What sums one class, with a share of the `variance` that is left for it and for those after it."""

    def __init__(self, variance: float, seed: list[int], resources: Resources) -> None:
        self.budget, self.seed, self.resources, self.n_estimates = variance, seed, resources, 0

    def _take(self, perturbers: SampledClass, target_variance: float) -> _Sweep:
        self.n_estimates += 1
        return _estimate(perturbers, target_variance, [*self.seed, self.n_estimates], self.resources)

    def __call__(self, perturbers: SampledClass) -> Contribution:
        if not isinstance(perturbers, OneOut):
            return self._take(perturbers, NEVPT2.pair_share * self.budget).found
        rough = self._take(perturbers, NEVPT2.one_out_share * self.budget)
        found = rough.found
        variance = NEVPT2.one_out_share * max(self.budget - found.variance, self.budget / 4)
        if not rough.is_whole:
            perturbers.with_commutators = False
            found = self._take(perturbers, variance).found + Contribution(variance=found.variance)
        mixtures = (perturbers.of_mixture(each) for each in perturbers.reference.mixtures)
        return replace(found, mixed=tuple(self._take(each, variance).found.energy for each in mixtures))
