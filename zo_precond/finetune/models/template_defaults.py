"""`task.chat_template_kwargs`, written into the template so that every program gets them."""

import json
import re
from collections.abc import Mapping
from typing import Any

# The empty text keeps a line break at the template's beginning.
_END = "{# End of the defaults. #}{{ '' }}"


def give_defaults(tokenizer: Any, options: Mapping[str, Any]) -> None:
    """A caller may still set each. One that the template never names changes nothing."""

    def with_defaults(template: str) -> str:
        opening = "".join(
            f"{{% if {name} is not defined %}}{{% set {name} = {literal(value)} %}}{{% endif %}}"
            for name, value in options.items()
            if name.isidentifier() and re.search(rf"\b{name}\b", template)
        )
        return template if template.startswith(opening) else opening + _END + template

    if isinstance(given := tokenizer.chat_template, dict):
        tokenizer.chat_template = {name: with_defaults(text) for name, text in given.items()}
    elif given:
        tokenizer.chat_template = with_defaults(given)


def without_defaults(template: str) -> str:
    return template.rpartition(_END)[2]


def literal(value: Any) -> str:
    """In Jinja. The escapes that JSON writes for other control characters are not Jinja's."""
    if not isinstance(value, str):
        return json.dumps(value)
    return '"' + "".join(json.dumps(c)[1:-1] if c in '"\\\n\r\t' else c for c in value) + '"'
