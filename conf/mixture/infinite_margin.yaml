# The infinite structured SVM.
defaults:
  - shared/settings@infinite_margin
  - _self_

infinite_margin:
  criterion: margin
