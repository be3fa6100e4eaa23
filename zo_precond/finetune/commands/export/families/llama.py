"""Llama, and the models that share its code, such as SmolLM2 and Mistral."""

from torch import Tensor

from zo_precond.finetune.commands.export.families.base import Family
from zo_precond.finetune.commands.export.tensors import Tensors


class Llama(Family):
    name = "llama"
    rope_types = (*Family.rope_types, "llama3")

    def converted(self, name: str, tensor: Tensor) -> tuple[str, Tensor]:
        if ".q_proj." not in name and ".k_proj." not in name:
            return name, tensor
        # transformers rotates a head's first half with its second, and llama.cpp neighbours.
        halves = tensor.unflatten(0, (-1, 2, self.head_size // 2))
        return name, halves.transpose(1, 2).flatten(0, 2)

    def computed_tensors(self) -> Tensors:
        if self.rope["rope_type"] == "llama3":
            yield "rope_freqs.weight", self.plain_frequencies() / self.scaled_frequencies()[0]


class SmolLM3(Llama):
    name = "smollm3"
    rope_types = Family.rope_types

    def describe_layers(self) -> None:
        super().describe_layers()
        # llama.cpp leaves the positions out of every fourth layer.
        rotates = [bool(layer.self_attn.use_rope) for layer in self.decoder.layers]
        self.require(rotates == [at % 4 != 3 for at in range(len(rotates))], "other no_rope_layers")
