# Keshet's recogniser. Its keys are in shared/keshet.yaml.
defaults:
  - shared/keshet@keshet
  - /head@keshet.head: log_linear
  - _self_

keshet:
  head: {start: confidence}
