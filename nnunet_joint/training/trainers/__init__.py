"""The trainers that nnU-Net finds by name."""
