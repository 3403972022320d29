"""The first stage: all that is known of an image before any kernel."""
