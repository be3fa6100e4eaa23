"""`zo-precond train` as a script, for the launchers that start several processes.

python finetune.py CONFIG [key=value ...]
torchrun --nproc-per-node 2 finetune.py CONFIG [key=value ...]
accelerate launch --config_file configs/accelerate/fsdp.yaml finetune.py CONFIG

The launchers can also run the package itself: accelerate launch -m zo_precond train CONFIG
"""

import sys

from zo_precond.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
