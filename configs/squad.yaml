# Answering questions about a passage. Add task.objective=f1 to train on the metric itself.
version: 2
model:
  name: distilbert/distilgpt2
data:
  name: rajpurkar/squad
  max_validation_rows: 500
task:
  kind: question_answering
  template: "{context}\nQuestion: {question}\nAnswer:"
  max_length: 384
  max_new_tokens: 16
train:
  max_forward_passes: 3000
  batch_size: 8
output_dir: runs/squad
