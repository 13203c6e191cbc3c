"""Tables for a paper: over seeds, beside published figures, and in several formats."""
