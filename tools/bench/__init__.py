"""Benchmarks, the paper's experiments and their baselines."""
