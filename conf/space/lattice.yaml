# A beam search proposes word segments, which are joined under the exact n-gram model.
_target_: asrstruct.system.searchers.FirstPassLattices
first_pass:
  beam: 20.0  # of the search, in units of the language model's log-probability
  lattice_beam: 12.0  # words on paths this far below the best are proposed
  max_active: 7000  # the most states that go on from a frame
  shift: 0  # boundaries may also lie this many frames to either side
  method: auto  # of scoring segments: products (range queries), recursion, or the faster
  arcs: words  # or phones
  align_references: true  # in training, a reference may have segments that were not proposed
  add_references: true  # and its paths join the lattice; false is for the criterion mbr alone
  min_count: 3  # units seen this often in training have weights of their own, beside their phones'
pruning:
  beam: 15.0  # below the best path, in the units of the HMM's decision rule
  slack: 0.5  # below the best path to a segment's end, and from its start
  starts_per_frame: 6.0  # the beam narrows to keep this many (start, word) pairs
