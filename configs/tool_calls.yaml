# Tool calls: the model learns to answer a request by calling one of four functions.
# A model wrote the rows in tool_calls/, so they are model-labelled. The validation rows use the
# same phrasings, with cities, numbers, items and names that training never shows.
version: 2
model:
  name: HuggingFaceTB/SmolLM2-135M-Instruct
  dtype: mixed
data:
  train: tool_calls/train.jsonl
  validation: tool_calls/validation.jsonl
task:
  kind: completion
  chat_template: chatml-tools
train:
  max_forward_passes: 600
  batch_size: 8
output_dir: runs/tool-calls
