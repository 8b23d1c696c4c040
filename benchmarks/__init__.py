"""Races between jaxrsvd and other libraries. Run `python -m benchmarks --help`."""
