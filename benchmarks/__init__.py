"""Speed, memory and the paper's tables. Run `python -m benchmarks --help`."""
