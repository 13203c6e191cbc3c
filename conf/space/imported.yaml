# Another recogniser's lattices propose the word segments.
defaults:
  - lattice

_target_: asrstruct.system.searchers.FirstPassLattices
given:
  paths: null  # a list of SLF or Kaldi files, or folders of them, named by utterance
  words: null  # the symbol table of Kaldi lattices
  frame_shift: 0.01  # seconds in a frame of Kaldi lattices
first_pass:
  shift: 2
