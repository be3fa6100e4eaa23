"""Typed configs from YAML and `key=value` overrides. Nothing here imports transformers."""

from zo_precond.finetune.config.run import RunConfig, load_config
from zo_precond.settings.loader import dump_config, load_section

__all__ = ["RunConfig", "dump_config", "load_config", "load_section"]
