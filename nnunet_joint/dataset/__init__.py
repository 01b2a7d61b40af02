"""The joint dataset format: sources, classes, modalities and splits."""
