"""Methods as values, their settings, and the path of a batch from its frames to a result."""
