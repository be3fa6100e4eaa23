# The likelier cause or effect, of two.
version: 2
model:
  name: google/flan-t5-small
data:
  name: aps/super_glue
  subset: copa
task:
  kind: multiple_choice
  template: "{premise} What is the {question}?"
  choices: [" {choice1}", " {choice2}"]
  average_tokens: false
train:
  max_forward_passes: 3000
  batch_size: 16
output_dir: runs/copa
