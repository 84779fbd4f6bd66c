"""Experiments and benchmarks. Each runs as `python -m experiments.NAME [CONFIG.toml]`."""
