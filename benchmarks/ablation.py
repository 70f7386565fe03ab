"""What each row of the tables of starts and of orbitals is worth.

A row that never takes the lead changes nothing but the time. So a case is run again only without those that did.
"""

from __future__ import annotations

import logging
import os
import signal
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from multiprocessing import get_context
from typing import Any
from unittest.mock import patch

import numpy as np

import icipt2
from icipt2.method.orbitals import candidates, choice
from icipt2.method.orbitals.strategies import STRATEGIES, OrbitalContest, Strategy
from icipt2.method.orbitals.trials import Trial
from icipt2.method.start import competition
from icipt2.method.start.starts import STARTS

from .hamiltonians import integrals_of
from .harness import print_table
from .search import TOLERANCE, case_file, systems
from .yardstick import CASES

# A run is stopped at this many times the seconds of that with all rows.
PATIENCE = 3
# The input's orbitals are what all others begin from.
ROWS = [row.name for row in (*STARTS, *STRATEGIES) if row.name != "input"]


@dataclass(frozen=True)
class Attempt:
    """`energies` is None if the run was stopped. `spent` has the seconds in each row's trials and starts."""

    energies: np.ndarray | None
    error: float
    seconds: float
    led: set[str]
    spent: Counter[str]


@contextmanager
def _watching(without: str, led: set[str], spent: Counter[str]) -> Iterator[None]:
    try_start = competition.Competition.try_start

    def watched_start(self: competition.Competition, start: Any, survey: Any) -> bool:
        began = time.process_time()
        if leads := start.name != without and try_start(self, start, survey):
            led.add(start.name)
        spent[start.name] += time.process_time() - began
        return leads

    def watched(strategy: Strategy) -> Strategy:
        def trial(contest: OrbitalContest, name: str) -> Trial | None:
            began, made = time.process_time(), strategy.trial(contest, name)
            if made and made.waves and replace(contest, trials=[*contest.trials, made]).leader is made:
                led.add(name)
            spent[name] += time.process_time() - began
            return made

        return replace(strategy, trial=trial)

    strategies = [watched(strategy) for strategy in STRATEGIES if strategy.name != without]
    with (
        patch.object(choice, "STRATEGIES", strategies),
        # The input's orbitals are abandoned in favour of these before their own turn.
        patch.object(
            candidates, "mean_field", (lambda *_, **__: None) if without == "mean-field" else candidates.mean_field
        ),
        patch.object(competition.Competition, "try_start", watched_start),
    ):
        yield


def _attempt(settings: dict[str, Any], without: str = "", limit: float = 1e5) -> Attempt:
    led, spent, began = set[str](), Counter[str](), time.process_time()
    (alarm := threading.Timer(limit, os.kill, (os.getpid(), signal.SIGTERM))).start()
    try:
        with _watching(without, led, spent):
            states = icipt2.run(settings | {"threads": 1}).states
    except icipt2.Stopped:
        return Attempt(None, 0.0, time.process_time() - began, led, spent)
    finally:
        alarm.cancel()
    error = max(state.extrapolation.error if state.extrapolation else 0.0 for state in states)
    return Attempt(np.sort([state.energy for state in states]), error, time.process_time() - began, led, spent)


def _ablated(settings: dict[str, Any]) -> dict[str, Attempt]:
    """Return the run with all rows, under the empty name, and those without each row that led."""
    logging.disable()
    whole = _attempt(settings)
    return {"": whole} | {name: _attempt(settings, name, 5 + PATIENCE * whole.seconds) for name in whole.led & {*ROWS}}


def _row(name: str, cases: list[dict[str, Attempt]]) -> list[object]:
    pairs = [(case[""], case[name]) for case in cases if name in case]
    wrong = sum(
        np.abs(other.energies - whole.energies).max() > max(TOLERANCE, whole.error + other.error)
        for whole, other in pairs
        if other.energies is not None
    )
    ratios = [other.seconds / whole.seconds for whole, other in pairs]
    slowest = "stopped" if any(other.energies is None for _, other in pairs) else f"{max(ratios):.1f}" if pairs else ""
    cost = sum(case[""].spent[name] for case in cases) / sum(case[""].seconds for case in cases)
    return [name, f"{cost:.1%}", len(pairs), wrong, slowest]


def _report(inputs: list[dict[str, Any]]) -> list[Attempt]:
    """Print the table, and return the runs with all rows."""
    with get_context("spawn").Pool(2) as pool:
        cases = pool.map(_ablated, inputs, 1)
    headings = [
        "row",
        "its share of the time",
        "cases that it led",
        "another state without it",
        "time without it, at most",
    ]
    print_table(headings, (_row(name, cases) for name in ROWS))
    return [case[""] for case in cases]


def ablation() -> None:
    """The yardstick without each start and each set of orbitals in turn. Needs PySCF."""
    _report(
        [
            {"integrals": integrals_of(name), "accuracy": accuracy, "states": {"roots": roots}}
            for name, (_, accuracy, roots) in CASES.items()
        ]
    )


def search_ablation() -> None:
    """The same for the cases of `search`. Needs PySCF."""
    files = [case_file(*system) for system in systems()]
    cases = [(path, energies[:roots]) for path, _, energies, several in files for roots in (1, several)]
    runs = _report([{"integrals": path, "states": {"roots": len(exact)}} for path, exact in cases])
    right = sum(np.abs(run.energies - exact).max() <= TOLERANCE for run, (_, exact) in zip(runs, cases, strict=True))
    print(f"\nWith all rows, {right} of {len(runs)} are right.")
