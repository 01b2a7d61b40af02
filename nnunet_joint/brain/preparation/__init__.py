"""Makes a head's scans like those that a model was trained on."""
