"""Pictures and pages: previews, the report, and what the two pages share."""
