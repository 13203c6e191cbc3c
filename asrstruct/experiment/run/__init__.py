"""What the stages of a run share: its sets, their batches and their lattices."""
