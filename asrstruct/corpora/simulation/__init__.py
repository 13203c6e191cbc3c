"""Speech that is joined, perturbed or mixed with noise."""
