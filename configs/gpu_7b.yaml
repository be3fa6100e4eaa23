# Every weight of a model with 7.6 billion, meant for a GPU of 24 GB: the weights take 15 GB.
# For 16 GB, add model.quantize=int8 model.adapter=lora. This has not run on a GPU.
version: 2
model:
  name: Qwen/Qwen2.5-7B
  dtype: bfloat16
data:
  name: rajpurkar/squad
  max_validation_rows: 500
task:
  kind: question_answering
  template: "{context}\nQuestion: {question}\nAnswer:"
  max_length: 512
  max_new_tokens: 16
train:
  max_forward_passes: 20000
  batch_size: 16
  micro_batch_size: 8
  eval_every: 500
  save_every: 500
  keep_checkpoints: 1
output_dir: runs/gpu-7b
