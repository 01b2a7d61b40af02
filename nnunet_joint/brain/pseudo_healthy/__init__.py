"""Takes the lesions out of a patient's scan, and labels its tissue."""
