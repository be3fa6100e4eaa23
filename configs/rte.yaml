# Whether one text follows from another, with an encoder-decoder model.
version: 2
model:
  name: google/flan-t5-small
data:
  name: aps/super_glue
  subset: rte
task:
  kind: classification
  template: "{premise}\nDoes it follow that {hypothesis} Yes or No?"
  label_words: {0: Yes, 1: No}
  max_length: 256
train:
  max_forward_passes: 3000
  batch_size: 16
output_dir: runs/rte
