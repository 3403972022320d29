"""Star fields. Each star is an image of the blur, so the kernel is measured and not searched for."""
