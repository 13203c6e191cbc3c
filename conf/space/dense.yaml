# Heads are trained and decoded on all segmentations.
_target_: asrstruct.system.searchers.AllSegmentations
pruning: null
