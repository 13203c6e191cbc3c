"""``asrstruct doctor``: whether this machine, device and folder can carry a long run."""
