"""The parts of reading and writing TIFF, which `formats/tiff.py` puts together."""
