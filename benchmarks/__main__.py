"""python -m benchmarks NAME..."""

import argparse
import inspect

from . import (
    ablation,
    curves,
    excitations,
    forecasts,
    four_irons,
    fuzzing,
    iron_sulfur,
    molecules,
    outside,
    paper,
    peers,
    perturbation,
    presentations,
    scaling,
    search,
    spectroscopy,
    transition_metals,
    validation,
    workers,
    yardstick,
)

MODULES = [peers, perturbation, scaling, workers, validation, search, paper, iron_sulfur, four_irons, fuzzing]
MODULES += [spectroscopy, outside, molecules, presentations, yardstick, ablation, transition_metals, forecasts]
MODULES += [excitations, curves]
BENCHMARKS = {
    name.replace("_", "-"): function
    for module in MODULES
    for name, function in inspect.getmembers(module, inspect.isfunction)
    if function.__module__ == module.__name__ and not name.startswith("_")
}

parser = argparse.ArgumentParser(
    "python -m benchmarks",
    formatter_class=argparse.RawDescriptionHelpFormatter,
    epilog="\n".join(f"{name:20}{inspect.getdoc(function)}".splitlines()[0] for name, function in BENCHMARKS.items()),
)
parser.add_argument("names", nargs="+", choices=BENCHMARKS, metavar="NAME")
if __name__ == "__main__":  # a benchmark's worker processes import this file too
    for name in parser.parse_args().names:
        BENCHMARKS[name]()
