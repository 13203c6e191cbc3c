"""Hydra's sweeps, in which each job is a run with its own folder and all share one cache."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.utils import JobReturn
from omegaconf import DictConfig

from asrstruct.errors import InputError
from asrstruct.experiment.config.composition import composing, plain_config, quote_path

Run = Callable[[dict[str, Any], Sequence[str]], str]
"""Runs a configuration, which has these overrides, and gives what is to be printed."""
_QUIET = (
    "hydra.output_subdir=null",
    "hydra.job.chdir=false",
    "hydra/job_logging=none",
    "hydra/hydra_logging=none",
)


def _job(run: Run, config: DictConfig) -> tuple[str, bool, str]:
    """The job's folder, whether it failed, and its output or error."""
    sweep, out = HydraConfig.get().sweep, ""
    if not (logger := logging.getLogger("asrstruct")).handlers:  # in a launcher's process
        logger.setLevel(logging.INFO)
        logger.addHandler(logging.StreamHandler())
        logger.propagate = False
    try:
        out = str(Path(sweep.dir) / sweep.subdir)
        logger.info("Job %s", out)
        given = HydraConfig.get().overrides
        folders = [one for one in given.hydra if one.startswith("hydra.searchpath=")]
        with composing(overrides := [*folders, *given.task]):
            job = plain_config(config, overrides)
        job |= {"out": out, "cache": job["cache"] or f"{sweep.dir}/cache"}
        return out, False, run(job, overrides)
    except (InputError, OSError) as error:
        return out, True, str(error)


def sweep(overrides: Sequence[str], run: Run) -> list[tuple[str, bool, str]]:
    """Each job's folder, whether it failed, and its output or error.

    The folders lie in ``out``, and are named by the values that are swept.
    """
    quoted = [quote_path(override) for override in overrides]
    with composing(quoted):
        parsed = OverridesParser.create().parse_overrides(quoted)
        fixed = [one.key_or_group for one in parsed if not one.is_sweep_override()]
        if len(fixed) == len(parsed):
            raise InputError("--multirun needs several values of some key, as in seed=1,2")
        swept = {one.key_or_group for one in parsed} - {*fixed}
        default = "runs/sweep" if "recipe" in swept else "runs/${name}-sweep"
        settings = [
            *_QUIET,
            f"hydra.sweep.dir='{'${out}' if 'out' in fixed else default}'",
            "hydra.sweep.subdir='${hydra.job.override_dirname}'",
            f"hydra.job.config.override_dirname.exclude_keys={fixed}",
        ]
        hydra = GlobalHydra.instance().hydra
        assert hydra is not None
        batches: list[list[JobReturn]] = hydra.multirun(
            "config", partial(_job, run), [*settings, *quoted], with_log_configuration=False
        )
    return [job.return_value for batch in batches for job in batch]
