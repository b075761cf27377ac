"""The page of `segfcm paint`: its server, its project on disk, and the labels that it shows."""
