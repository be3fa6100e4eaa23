"""Train the default job for a while, replay its log, and compare the times.

Loading, evaluation and saving are left out of both. Training's time includes its first curvature
probes, and replay's its two hashes of the weights; a longer run dilutes both.
"""

import argparse
import tempfile
import time
from pathlib import Path

from zo_precond import finetune, replay
from zo_precond.finetune.config import load_config
from zo_precond.finetune.models import load_model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=50)
    parser.add_argument("overrides", nargs="*", metavar="key=value")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        settings = [f"train.steps={options.steps}", "train.batch_size=16", f"output_dir={folder}"]
        config = load_config(
            None,
            [
                *settings,
                "optimizer.probing=weights",
                "data.max_validation_rows=8",
                *options.overrides,
            ],
        )
        seconds = finetune.train(config)["seconds_in"]
        training = seconds["forward_passes"] + seconds["other"]
        model = load_model(config.model, config.task, seed=config.train.seed).model
        start = time.perf_counter()
        replay(model, Path(folder) / "steps.zolog")
        replaying = time.perf_counter() - start
    print(
        f"\n{options.steps} steps: training {training:.1f} s, replay {replaying:.2f} s, "
        f"{training / replaying:.1f} times faster. The result's hash matches."
    )


if __name__ == "__main__":
    main()
