"""The hashes of a run's training rows, by which no later command takes one for unseen."""

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save_file

from zo_precond.finetune.outputs import ledger
from zo_precond.finetune.outputs.folder import RunFolder
from zo_precond.settings.errors import UserError

VERSION = 1


def write_trained_rows(folder: RunFolder, hashes: np.ndarray) -> None:
    with ledger.replacing(folder.trained_rows) as scratch:
        save_file({"hashes": np.unique(hashes)}, scratch, {"version": str(VERSION)})


def read_trained_rows(folder: RunFolder) -> np.ndarray | None:
    """None if the run is of a release that stored none, or if they are lost."""
    try:
        with safe_open(folder.trained_rows, "numpy") as file:
            if (version := (file.metadata() or {}).get("version")) != str(VERSION):
                raise UserError(
                    f"{folder.trained_rows} is of version {version}, and this release reads up to "
                    f"version {VERSION}. Use a newer zo-precond."
                )
            return file.get_tensor("hashes")
    except (OSError, SafetensorError):
        return None
