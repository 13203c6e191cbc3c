# A fixed number of experts.
defaults:
  - shared/settings@finite
  - _self_

finite:
  infinite: false
  experts: 4
