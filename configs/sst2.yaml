# The sentiment of film reviews, by prompt. A masked model works too:
#   zo-precond train configs/sst2.yaml model.name=distilbert/distilbert-base-uncased
version: 2
model:
  name: distilbert/distilgpt2
data:
  name: stanfordnlp/sst2
task:
  kind: classification
  template: "{sentence} It was"
  label_words: {0: " terrible", 1: " great"}
train:
  max_forward_passes: 3000
  batch_size: 16
output_dir: runs/sst2
