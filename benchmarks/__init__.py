"""The measurements that the manual cites. `python -m benchmarks --help` lists them."""
