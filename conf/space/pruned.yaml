# The base HMM scores all segmentations; heads work on the segments of its likely ones.
_target_: asrstruct.system.searchers.AllSegmentations
pruning:
  beam: 15.0  # below the best path, in the units of the HMM's decision rule
  slack: 0.5  # below the best path to a segment's end, and from its start
  starts_per_frame: 6.0  # the beam narrows to keep this many (start, word) pairs
