"""Sets, evaluation, sweeps and reports. Reached through the command line; not public."""
