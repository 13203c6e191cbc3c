"""The options of ``conf/space``: where a run's hypotheses come from."""
