"""The loop, and what surrounds it: options, checkpoints, the monitor and the result."""
