"""Image files, their geometry and their intensities."""
