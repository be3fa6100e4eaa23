# Six types of question, with a masked model.
version: 2
model:
  name: distilbert/distilbert-base-uncased
data:
  name: CogComp/trec
  revision: refs/convert/parquet  # The main branch has a loading script, which `datasets` refuses.
  validation_split: test
  columns: {label: coarse_label}
task:
  kind: classification
  template: "{mask} question: {text}"
  label_words:
    abbreviation: abbreviation
    entity: entity
    description: description
    human: person
    location: location
    number: number
  label_aliases: {0: abbreviation, 1: entity, 2: description, 3: human, 4: location, 5: number}
train:
  max_forward_passes: 3000
  batch_size: 24
output_dir: runs/trec
