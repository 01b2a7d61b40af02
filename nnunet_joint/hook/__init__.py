"""What plugin.py loads once nnU-Net is imported."""
