"""What users look at: previews, the report, and the page of `paint` with its server."""
