"""Methods as values, their settings, and the path of an image through the four stages."""
