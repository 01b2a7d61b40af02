"""DICOM: headers, the series that they form, and a series as a volume. pydicom parses; geometry is checked here."""
