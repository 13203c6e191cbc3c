devices: 1  # ranks to start on this machine; srun and torchrun start their own
workers: null  # processes for each rank's shards; null is one for each core, up to 8, or 4 on a GPU
min_seconds: 1.0  # shards that would take less than this in all are not shared out
checkpoint_seconds: 60  # between the checkpoints of a network, a head or a chain
jobs: null
