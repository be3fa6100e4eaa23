"""The `model` section: which model to load, in what precision, and which part of it to train."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from zo_precond.settings.base import Section
from zo_precond.settings.paths import user_path


def is_gguf(name: str) -> bool:
    return name.lower().endswith(".gguf") and not user_path(name).is_dir()


class ModelConfig(Section):
    name: str = Field(
        min_length=1,
        description="A hub name, a folder with a saved model or peft adapter, or a GGUF file.",
    )
    revision: str | None = Field(default=None, description="A branch, tag or commit on the hub.")
    dtype: Literal["auto", "mixed", "float32", "bfloat16", "float16"] = Field(
        default="auto",
        description="The weights' type. `auto` keeps the checkpoint's, and `mixed` is float32. "
        "Both allow `autocast`.",
    )
    autocast: bool = Field(
        default=True,
        description="With `dtype: auto` or `mixed` and float32 weights, multiply in bfloat16 in "
        "training passes where the hardware has instructions for it. Evaluation never does.",
    )
    device: str = Field(
        default="auto",
        pattern=r"^[a-z]+(:[0-9]+)?$",
        description="Where the model runs: `cpu`, `cuda`, `cuda:1`, `mps` and so on. `auto` takes "
        "the accelerator if there is one, unless `ACCELERATE_USE_CPU` is set.",
    )
    device_map: Literal["auto", "balanced", "sequential"] | dict[str, str] | None = Field(
        default=None,
        description="Spread the layers over one process's GPUs: a strategy of transformers, or a "
        "device for each module's name. Under an adapter, what does not fit is offloaded to host "
        "memory (`cpu`) and then to `disk`.",
    )
    max_memory: dict[str, str] = Field(
        default={},
        description="For `device_map`: the weights that each device may hold, as in "
        "`{0: 20GiB, cpu: 30GiB}`.",
    )
    offload_folder: str | None = Field(
        default=None,
        min_length=1,
        description="Where weights that are offloaded to disk are written for the length of the "
        "run, if the model's own files cannot serve. By default the system's temporary folder.",
    )
    trust_remote_code: bool = Field(
        default=False, description="Run the Python code that comes with the model."
    )
    trainable: list[str] = Field(
        default=[],
        description="Shell patterns of the parameters to train, such as `*.bias`. With none, "
        "the whole model is trained, or the whole adapter.",
    )
    add_tokens: list[Annotated[str, Field(pattern=r"\S")]] | None = Field(
        default=None,
        description="Tokens to add to the vocabulary and to learn, such as `<glad>`. LoRA also "
        "learns the untrained tokens of the model's own chat template, unless this is `[]`.",
    )
    adapter: Literal["none", "lora", "prefix"] = Field(
        default="none", description="Freeze the model and train this peft adapter."
    )
    lora_rank: int = Field(default=8, ge=1, le=4096, description="The rank of LoRA's matrices.")
    lora_alpha: float = Field(
        default=16.0, gt=0, description="LoRA's update is scaled by `lora_alpha / lora_rank`."
    )
    lora_targets: list[str] = Field(
        default=[],
        description="Names of the layers or experts that get LoRA, such as `q_proj`. "
        "By default those that write into the residual stream, above the lowest quarter of the "
        "blocks, or `usual` when probing weights. "
        "`usual` is peft's choice for the architecture, or else `all-linear`, which is every "
        "linear layer but the output head.",
    )
    prefix_length: int = Field(
        default=5, ge=1, le=256, description="The number of virtual tokens in prefix tuning."
    )
    quantize: Literal["none", "int8", "fp8", "int4", "nf4"] = Field(
        default="none",
        description="Hold the frozen linear layers in 8 bits or in 4: `int8`, `fp8` and `int4` "
        "through torchao, or `nf4` through bitsandbytes. Needs an adapter.",
    )

    @property
    def weights_dtype(self) -> str:
        """As `from_pretrained` takes it."""
        if self.quantize == "int4":
            return "bfloat16"
        return "float32" if self.dtype == "mixed" else self.dtype

    @model_validator(mode="after")
    def _check_keys_apply(self) -> Self:
        if self.lora_targets and self.adapter != "lora":
            raise ValueError("lora_targets has no effect without LoRA. Set model.adapter=lora")
        if self.quantize == "int4" and self.dtype not in ("auto", "bfloat16"):
            raise ValueError("the kernels of quantize=int4 are for bfloat16. Set model.dtype=auto")
        if self.device_map and self.device != "auto":
            raise ValueError("device and device_map both place the model. Set model.device=auto")
        if self.max_memory and not isinstance(self.device_map, str):
            raise ValueError(
                "max_memory guides a strategy. Set model.device_map=auto, or model.max_memory={}"
            )
        return self
