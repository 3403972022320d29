"""A wide, seeded set of drawn cases, run as a sweep. Reached through the command line."""
