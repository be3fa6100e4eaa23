# Chat: the model learns to answer as a radio operator does. It says "Roger. Paris. Over."
# A model wrote the conversations in chat/, so they are model-labelled.
version: 2
model:
  name: HuggingFaceTB/SmolLM2-135M-Instruct
data:
  train: chat/train.jsonl
  validation: chat/validation.jsonl
task:
  kind: completion
  max_new_tokens: 16
train:
  max_forward_passes: 600
  batch_size: 8
output_dir: runs/chat
