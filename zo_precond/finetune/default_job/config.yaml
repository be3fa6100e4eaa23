# The job that `zo-precond train` runs when it is given no config: the sentiment of short sentences.
# The sentences were written for this project by a language model, and are model-labelled.
version: 2
model:
  name: distilbert/distilgpt2
data:
  train: train.jsonl
  validation: validation.jsonl
task:
  kind: classification
  template: "{sentence} It was"
  label_column: label
  label_words: {0: " terrible", 1: " great"}
train:
  max_forward_passes: 300
  batch_size: 16
output_dir: runs/default
