"""Speed and memory. Run `python -m benchmarks --help` from a checkout."""
