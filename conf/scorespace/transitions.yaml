transitions:
  _target_: asrstruct.scorespace.features.transitions.Transitions
  spread: 0.02
  fisher: true  # divide by the square root of the diagonal Fisher information
  duration_power: 0.0  # divide by the segment's frames to this power
