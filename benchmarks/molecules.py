"""Drawn molecules against PySCF."""

from __future__ import annotations

import logging
import os
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from .harness import print_table


def _timed(seed: int) -> tuple[str, str, float]:
    from .molecule_reference import outcome_of

    logging.disable()  # the warnings
    began = time.monotonic()
    return *outcome_of(seed), time.monotonic() - began


def molecules() -> None:
    """$CASES drawn molecules (300) from the seed $FIRST_SEED (0), against PySCF. Needs PySCF."""
    first, counts = int(os.environ.get("FIRST_SEED", 0)), Counter[tuple[str, str]]()
    seeds, os.environ["OMP_NUM_THREADS"] = range(first, first + int(os.environ.get("CASES", 300))), "1"
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for seed, (outcome, cause, seconds) in zip(seeds, pool.map(_timed, seeds), strict=True):
            print(f"seed {seed}: {outcome} in {seconds:.1f} s. {cause}", flush=True)
            counts[outcome, cause.strip().rpartition("\n")[2]] += 1
    print_table(["outcome", "cause", "cases"], ([*key, count] for key, count in sorted(counts.items())))
