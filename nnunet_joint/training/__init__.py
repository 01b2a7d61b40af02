"""Settings, sampling, augmentation and optimisers."""
