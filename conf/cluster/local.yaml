devices: 1  # ranks to start on this machine; srun and torchrun start their own
workers: null  # processes for each rank's shards; null is one for each core that memory allows
min_seconds: 1.0  # shards that would take less than this in all are not shared out
checkpoint_seconds: 60  # between the checkpoints of a network, a head or a chain
timeout_minutes: 30  # a rank that keeps another waiting so long, with no sign of life, ends the run
jobs: null
