"""The one alternating loop, and what comes before and after it."""
