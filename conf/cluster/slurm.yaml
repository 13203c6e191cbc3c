# Shards also go to a job array, through submitit.
defaults:
  - local
  - _self_

jobs:
  executor: slurm  # or local, to try it with no Slurm
  count: 32  # at most, for each sharded step
  min_seconds: 120  # a step that would take less submits none
  parameters:  # of submitit's AutoExecutor, such as slurm_partition and slurm_account
    timeout_min: 240
    mem_gb: 8
  gpu_parameters: {}  # further ones, for the steps that use a GPU; only those ask for one
