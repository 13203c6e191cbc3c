"""The pages that show a run, or compare several. Nothing here needs torch."""
