"""From a folder to cases: finding scans, naming their contrasts, and choosing among them."""
