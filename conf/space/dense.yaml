# Heads are trained and decoded on all segmentations.
pruning: null
