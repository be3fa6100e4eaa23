# The sentiment of film reviews, by a new classification head on a frozen encoder.
# Remove `trainable` to train the encoder as well.
version: 2
model:
  name: distilbert/distilbert-base-uncased
  trainable: ["*classifier.*"]
data:
  name: stanfordnlp/sst2
task:
  kind: classification_head
  template: "{sentence}"
  labels: [0, 1]
train:
  max_forward_passes: 3000
  batch_size: 16
output_dir: runs/sst2-head
