"""Training loops under Lightning, which resume after a kill."""
