"""DICOM: where each frame lies, how frames make a volume, and their pixels."""
