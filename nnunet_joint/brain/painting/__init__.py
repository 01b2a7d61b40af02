"""Makes research scans look like a hospital's, and paints the contrasts that they lack."""
