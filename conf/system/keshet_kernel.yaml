# Keshet's recogniser in its kernel form. Its keys are in shared/keshet.yaml.
defaults:
  - shared/keshet@keshet_kernel
  - /head@keshet_kernel.head: frame_kernel
  - _self_

keshet_kernel:
  head: {start: confidence}
