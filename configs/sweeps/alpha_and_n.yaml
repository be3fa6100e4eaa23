# The probe size alpha against the number N of curvature queries, on SST-2:
#
#   zo-precond sweep configs/sweeps/alpha_and_n.yaml
#
# Every point has the same budget of forward passes, so a larger N leaves fewer for steps.
version: 2
model:
  name: distilbert/distilgpt2
data:
  name: nyu-mll/glue
  subset: sst2
  max_train_rows: 1000
  max_validation_rows: 500
task:
  kind: classification
  template: "{sentence} It was"
  label_words: {0: " terrible", 1: " great"}
train:
  max_forward_passes: 1500
  save_every: null
output_dir: runs/sweep-alpha-and-n

sweep:
  optimizer.alpha: [0.01, 0.25, auto]
  optimizer.N: [0, 256, 4096]
