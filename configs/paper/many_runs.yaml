# The paper's first two experiments, with a thousand runs each.
# Ten runs leave a single entry's mean error uncertain by about half. These settle it on the theory.
experiments: [gaussian, uniform]
runs: 1000
output_dir: runs/paper-many-runs
