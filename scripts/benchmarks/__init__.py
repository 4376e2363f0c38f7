"""The benchmarks behind docs/performance.md: `python -m scripts.benchmarks --help`."""
