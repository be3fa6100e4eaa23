# Training on a reward of your own, which has no gradient. It changes only when a prediction flips,
# so a batch needs enough rows for a probe to flip some, and the model must start out predicting
# both labels.
version: 2
model:
  name: distilbert/distilbert-base-uncased
data:
  name: stanfordnlp/sst2
task:
  kind: classification
  template: "{sentence} It was"
  label_words: {0: " terrible", 1: " great"}
  objective: reward
  reward: rewards.py:catch_complaints
train:
  max_forward_passes: 3000
  batch_size: 32
output_dir: runs/sst2-reward
