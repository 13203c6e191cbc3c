_target_: asrstruct.heads.kernel.Kernel
lm_spread: 0.2  # how far the language model's weight may stray
kind: rbf  # or polynomial
degree: 2  # of the polynomial
width: 1.0  # in units of a segment's typical distance from its word's mean
budget: 64  # support vectors for each word
projections: 8  # numbers that stand for each feature of the score-space
spread: 1.0  # how far the kernel's term may stray
