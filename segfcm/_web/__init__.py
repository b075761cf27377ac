"""`segfcm paint`: a local server for one page, on which scribbles are drawn."""
