"""What a blurred image says for or against a kernel, without the sharp one."""
