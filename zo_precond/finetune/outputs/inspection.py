"""`inspection.json`: what the saved model answers on the validation rows."""

from pydantic import BaseModel, Field

from zo_precond.finetune.outputs.records import Record


class _Sample(BaseModel):
    prompt: str
    text: str
    tokens: int
    cut: bool
    reward: float | None = None
    wanted: str | None = None


class _Outcome(BaseModel):
    label: str
    prediction: str
    rows: int


class _Tag(BaseModel):
    name: str
    rows: int
    predicted: int
    hits: int


class Inspection(Record):
    before: list[_Sample]
    after: list[_Sample]
    """The same prompts' generations, by the untouched model and by the saved one."""
    confusion: list[_Outcome]
    """The cells of the confusion matrix that are not empty, in the order of the labels."""
    tags: list[_Tag] = Field(default_factory=list)
