"""From files to jobs, and from jobs to outputs."""
