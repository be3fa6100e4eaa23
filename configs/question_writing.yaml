# Prompt and completion: writing a question about an article. The loss is on the question alone.
version: 2
model:
  name: distilbert/distilgpt2
data:
  name: rajpurkar/squad
  max_validation_rows: 500
task:
  kind: completion
  template: "A question about {title}:"
  completion: " {question}"
train:
  max_forward_passes: 3000
  batch_size: 16
output_dir: runs/question-writing
