"""What the benchmarks share: cases, scores, timing and tables."""
