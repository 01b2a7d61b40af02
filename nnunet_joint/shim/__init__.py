"""A folder to name in PYTHONPATH or nnUNet_extTrainer: see documentation/installation.md."""
