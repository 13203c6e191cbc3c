segment_network:
  _target_: asrstruct.scorespace.features.segment_network.SegmentNetwork
  spread: 1.0  # of the network's output
  inner_spread: 0.1  # of its other weights, as a share of their starting size
  parts: 3  # equal parts of a segment, and of its word's phones
  projection: 16  # numbers that stand for a part
  width: 64  # of the hidden layer
