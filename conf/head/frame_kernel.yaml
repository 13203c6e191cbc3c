_target_: asrstruct.heads.frame_kernel.FrameKernel
lm_spread: 0.2  # how far the language model's weight may stray
start: hmm  # or confidence
context: 3  # a point also holds the frames this far before and after; 0 for none
width: 0.7  # in units of a frame's typical distance from the mean
budget: 1000  # training frames that span the kernel's space
spread: 0.3  # how far the kernel's term may stray
