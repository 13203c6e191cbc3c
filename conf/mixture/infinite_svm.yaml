# The unstructured infinite SVM, which classifies the segments of the best path.
defaults:
  - shared/settings@infinite_svm
  - _self_

infinite_svm:
  lists: {unit: segment}
  gate: {segment: 2}
