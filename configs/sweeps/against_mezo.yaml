# This optimizer against MeZO at equal passes, on SST-2 as MeZO's paper sets it up:
#
#   zo-precond sweep configs/sweeps/against_mezo.yaml
#   zo-precond evaluate RUN data.validation_split=validation
#
# The second command gives a point's test figures. The set-up is that of Malladi et al. (2023),
# from github.com/princeton-nlp/MeZO. MeZO gets that repository's rate for OPT-13B, and ten times
# that. This draws other rows than its scripts do, keeps any space at a sentence's end, and chooses
# the precision and the times of evaluations as any run does.
version: 2
model:
  name: facebook/opt-1.3b
data:
  name: nyu-mll/glue
  subset: sst2
  train_split: train[500:]
  max_train_rows: 1000
  validation_split: train[:500]
  max_validation_rows: 1000  # For the test. SST-2's validation split has only 872.
task:
  kind: classification
  template: "{sentence} It was"
  label_words: {0: " terrible", 1: " great"}
train:
  max_forward_passes: 40000  # 20,000 steps of MeZO
  batch_size: 16
  balance: false
  group_by_length: false
output_dir: runs/against-mezo

sweep:
  optimizer:
    - {name: zo_precond}
    - {name: mezo, lr: 1e-7, alpha: 1e-3}
    - {name: mezo, lr: 1e-6, alpha: 1e-3}
