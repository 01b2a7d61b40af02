"""What a joint model adds to nnU-Net's prediction."""
