"""Chat messages, through the tokenizer's own template."""

from collections.abc import Sequence
from typing import Any

from jinja2 import TemplateError

from zo_precond.finetune.data.rows import RowError
from zo_precond.settings.errors import shorten


class Chat:
    """A conversation's roles. Its texts are passed in, so that they can be cut to fit."""

    def __init__(self, tokenizer: Any, roles: Sequence[str]) -> None:
        self._tokenizer, self._roles = tokenizer, roles

    def prompt(self, contents: Sequence[str]) -> str:
        """The conversation up to where the assistant begins its reply."""
        return self._render(self._roles, contents, add_generation_prompt=True)

    def reply(self, contents: Sequence[str]) -> str:
        """What the last of `contents` adds to the prompt, with the template's end of turn."""
        prompt = self.prompt(contents[:-1])
        whole = self._render([*self._roles, "assistant"], contents, add_generation_prompt=False)
        if whole.startswith(prompt):
            return whole[len(prompt) :]
        # Some templates open a new reply in a way that they do not repeat in the history.
        start = whole.rfind(contents[-1].strip())
        if start < 0:
            raise RowError("the chat template drops its reply. Use task.template instead.")
        return whole[start:]

    def _render(self, roles: Sequence[str], contents: Sequence[str], **options: bool) -> str:
        messages = [{"role": r, "content": c} for r, c in zip(roles, contents, strict=True)]
        try:
            return self._tokenizer.apply_chat_template(messages, tokenize=False, **options)
        except TemplateError as error:
            raise RowError(f"the chat template refuses it: {shorten(str(error), 200)}") from error
