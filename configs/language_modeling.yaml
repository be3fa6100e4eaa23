# Plain language modelling. For a text file of your own, add data.train=book.txt.
version: 2
model:
  name: distilbert/distilgpt2
data:
  name: Salesforce/wikitext
  subset: wikitext-2-raw-v1
  incomplete_rows: skip  # Its blank lines are rows.
task:
  kind: language_modeling
  pack: true
  end_documents: false  # A row here is a line, and no whole document.
  max_length: 128
train:
  max_forward_passes: 3000
  batch_size: 8
output_dir: runs/language-modeling
