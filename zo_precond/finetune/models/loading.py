"""From a config to a model that is ready to train."""

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

import torch
import transformers
from transformers.activations import FastGELUActivation, NewGELUActivation

from zo_precond.finetune.config.kinds import PROBLEM_TYPES
from zo_precond.finetune.config.model import ModelConfig, is_gguf
from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.data.fields.labels import canonical_label
from zo_precond.finetune.models import fingerprint
from zo_precond.finetune.models.adapting.adapters import add_adapter
from zo_precond.finetune.models.adapting.lora_targets import resolve_targets
from zo_precond.finetune.models.adapting.saved_adapter import (
    class_for_adapter,
    load_adapter,
    saves_head,
)
from zo_precond.finetune.models.architecture import Architecture, architecture_of, auto_class
from zo_precond.finetune.models.loaded import LoadedModel
from zo_precond.finetune.models.new_tokens import (
    check_learnable,
    extend_tokenizer,
    start_at_mean,
    token_indices,
)
from zo_precond.finetune.models.offloading import Offloading, keep_in_memory
from zo_precond.finetune.models.patterns import train_only
from zo_precond.finetune.models.placement import placement_options
from zo_precond.finetune.models.quantization import (
    check_quantized,
    dequantize,
    prepare_four_bit_layers,
    quantization_options,
    release_files,
    returning_memory,
)
from zo_precond.finetune.models.score_units import ScoreUnits, standardize_head
from zo_precond.finetune.models.seeding import seeded
from zo_precond.finetune.models.source import explained, find_source
from zo_precond.finetune.models.template_defaults import give_defaults
from zo_precond.finetune.models.trial import check_reads_text
from zo_precond.finetune.outputs.model.head_labels import needs_float32, read_labels
from zo_precond.optim.engine.hardware import has_fast_products
from zo_precond.settings.errors import UserError

logger = logging.getLogger(__name__)


def load_model(
    config: ModelConfig,
    task: TaskConfig,
    *,
    seed: int = 0,
    device: torch.device | str = "cpu",
    keep_on_host: bool = False,
    dequantized: bool = False,
    whole: bool = False,
) -> LoadedModel:
    """Load `config.name` for this task. `seed` decides the weights of a new head or adapter.

    With `keep_on_host` the model is set up to run on `device`, and the caller moves it there.
    With `dequantized`, the values of quantised layers are held in plain ones.
    With `whole`, a language model that lacks a tensor is refused.
    """
    device = torch.device(device)
    placement = {} if keep_on_host else placement_options(config, device)
    source = find_source(config)
    if config.weights_dtype == "auto" and source.adapter and needs_float32(source.adapter):
        config = config.model_copy(update={"dtype": "mixed"})
    has_head = task.has_head
    offloading = Offloading(config)
    with seeded(seed, on_host=not placement), _quiet_transformers():
        with explained(source.base):
            model_config = source.config()
            model_class = auto_class(model_config, task.kind, config.name)
            if source.adapter:
                model_class = class_for_adapter(source, config.revision, model_config, model_class)
            tokenizer = source.tokenizer(config.revision)
            new_tokens = extend_tokenizer(tokenizer, config, task)
            if new_tokens and source.adapter:
                raise UserError(
                    f"The adapter {config.name!r} cannot gain tokens. Merge it with "
                    "`zo-precond merge`, and add them to the result."
                )
            base = fingerprint.of_config(model_config)
            brings_head = has_head and bool(source.adapter) and saves_head(source, config.revision)
            if has_head:
                if source.adapter and (labels := read_labels(source.adapter)):
                    model_config.id2label = dict(enumerate(labels))
                _describe_head(model_config, task, tokenizer)
            options = quantization_options(
                config,
                model_config,
                device,
                has_adapter=bool(source.adapter),
                has_head=has_head,
                is_gguf=is_gguf(source.base),
            )
            if options or getattr(model_config, "quantization_config", None):
                # Left to itself, bitsandbytes takes a GPU.
                placement = placement or {"device_map": {"": "cpu"}}
            lean = returning_memory() if options else contextlib.nullcontext()
            with offloading.loading() as offload_options, lean:
                model, report = source.load(
                    model_class,
                    config=model_config,
                    dtype=config.weights_dtype,
                    ignore_mismatched_sizes=has_head,
                    output_loading_info=True,
                    **placement,
                    **options,
                    **offload_options,
                )
        offloading.take_over(model)
        new = sorted({*report["missing_keys"], *(key for key, *_ in report["mismatched_keys"])})
        _check_new_weights(new, task, config.name, whole)
        if report["mismatched_keys"]:
            logger.warning("The head of %r is for other labels, so it starts anew.", config.name)
        check_quantized(model, config)
        if options:
            release_files(model)
        prepare_four_bit_layers(model, config)
        if dequantized:
            dequantize(model)
        if model.config.model_type != model_config.model_type:
            logger.info(
                "Only the language model of %r is loaded, so what is saved of it is text only, "
                "with no vision or audio part.",
                source.base,
            )
        _fuse_activations(model)
        _state_decoder_start(model)
        architecture = architecture_of(model_config)
        has_other_senses = model.config.get_text_config() is not model.config
        may_not_run = has_other_senses or getattr(model, "is_quantized", False)
        if may_not_run and architecture is Architecture.CAUSAL and not has_head:
            check_reads_text(model, source.base)
        if source.adapter or config.adapter != "none":
            base |= fingerprint.of_weights(source)
            fingerprint.check(source, base)
        base |= fingerprint.of_tokenizer(tokenizer)
        give_defaults(tokenizer, task.chat_template_kwargs or {})
        if new_tokens:
            rows = len(model.get_input_embeddings().weight)
            start_at_mean(model, max(rows, len(tokenizer)), new_tokens)
        replaced: list[str] = []
        targets: list[str] = []
        if source.adapter:
            model, replaced = load_adapter(
                model, tokenizer, source, config.revision, new if has_head else []
            )
            base |= fingerprint.of_config(model.active_peft_config, "adapter_config")
        elif config.adapter != "none":
            tokens = {}
            if config.adapter == "lora":
                tokens = token_indices(model, tokenizer, config, task, new_tokens)
                targets = resolve_targets(model, config.lora_targets)
                config = config.model_copy(update={"lora_targets": targets})
            model = add_adapter(model, tokenizer, config, task, new_weights=new, tokens=tokens)
    if config.device_map:
        device = model.get_input_embeddings().weight.device
    train_only(model, config.trainable)
    if spellings := tokenizer.convert_ids_to_tokens(new_tokens):
        check_learnable(model, spellings)
    if source.adapter or config.adapter != "none":
        # An adapter may train some of the base too, such as its biases.
        keep_in_memory(model, (p for p in model.parameters() if p.requires_grad))
    units = ScoreUnits()
    if task.kind == "regression":
        units = standardize_head(model, task, is_new=bool(new) and not brings_head)
    autocasts = (
        config.dtype in ("auto", "mixed")
        and config.autocast
        and model.dtype == torch.float32
        and has_fast_products(torch.bfloat16, device)
    )
    return LoadedModel(
        model.eval(),
        tokenizer,
        architecture,
        device,
        autocasts,
        base,
        replaced,
        targets,
        bool(source.adapter),
        units,
        spellings,
    )


def _describe_head(model_config: Any, task: TaskConfig, tokenizer: Any) -> None:
    own = [label for _, label in sorted(model_config.id2label.items())]
    labels = ["score"] if task.kind == "regression" else task.label_columns or task.labels or own
    wanted = [canonical_label(label) for label in labels]
    saved = [canonical_label(label) for label in own]
    if saved != wanted and sorted(saved) == sorted(wanted):
        raise UserError(
            "task.labels is in another order than the model's own head. "
            f"Write task.labels as [{', '.join(saved)}]."
        )
    model_config.id2label = dict(enumerate(labels))
    model_config.label2id = {label: index for index, label in enumerate(labels)}
    # The checkpoint's head may have been for another kind of task.
    model_config.problem_type = PROBLEM_TYPES[task.kind]
    # A causal model's head reads the last token that is not padding.
    text_config = model_config.get_text_config()
    if getattr(text_config, "pad_token_id", None) is None:
        tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
        text_config.pad_token_id = tokenizer.pad_token_id


def _check_new_weights(names: list[str], task: TaskConfig, model_name: str, whole: bool) -> None:
    if not names or task.has_head:
        return
    lack = f"{model_name!r} has no weights for {len(names)} tensors, such as {names[0]}"
    if whole:
        raise UserError(f"{lack}, so nothing was written. Fetch or copy the model again.")
    logger.warning(
        "%s, so these start at random. If it is a classifier, set task.kind=classification_head.",
        lack,
    )


def _state_decoder_start(model: Any) -> None:
    """Some encoder-decoders, such as T5Gemma, leave it out and start from the decoder's BOS."""
    config = model.config
    if not getattr(config, "is_encoder_decoder", False):
        return
    if getattr(config, "decoder_start_token_id", None) is None:
        start = getattr(getattr(model, "generation_config", None), "decoder_start_token_id", None)
        if start is None:
            start = getattr(getattr(config, "decoder", config), "bos_token_id", None)
        if start is None and model.can_generate():
            raise UserError(
                f"The model {config.name_or_path!r} does not say which token starts its decoder. "
                "Add decoder_start_token_id to its config.json."
            )
        config.decoder_start_token_id = start


def _fuse_activations(model: torch.nn.Module) -> None:
    """Replace tanh GELUs that are written as eight operations by torch's single kernel."""
    for parent in list(model.modules()):
        for name, child in list(parent.named_children()):
            if type(child) in (NewGELUActivation, FastGELUActivation):
                setattr(parent, name, torch.nn.GELU(approximate="tanh"))


@contextlib.contextmanager
def _quiet_transformers() -> Iterator[None]:
    """Hide its table of unused and new weights; `_check_new_weights` says what matters."""
    verbosity = transformers.logging.get_verbosity()
    transformers.logging.set_verbosity_error()
    # These say when weights have to be unpacked, and which package would keep them packed.
    logging.getLogger("transformers.quantizers").setLevel(logging.WARNING)
    try:
        yield
    finally:
        transformers.logging.set_verbosity(verbosity)
