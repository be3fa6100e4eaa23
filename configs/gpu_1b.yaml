# Every weight of a model with 1.5 billion, meant for a GPU of 8 GB: the weights take 3 GB.
# This has not run on a GPU.
version: 2
model:
  name: Qwen/Qwen2.5-1.5B
  dtype: bfloat16
data:
  name: stanfordnlp/sst2
task:
  kind: classification
  template: "{sentence} It was"
  label_words: {0: " terrible", 1: " great"}
  max_length: 128
train:
  max_forward_passes: 20000
  batch_size: 32
  eval_every: 200
  keep_best: true
  save_every: 500
output_dir: runs/gpu-1b
