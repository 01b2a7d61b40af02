"""Image files of every format that we read, and DICOM."""
