"""From command-line inputs to finished outputs: find, plan, run and record."""
