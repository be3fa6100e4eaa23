"""The Go template of a conversation: it branches and loops wherever the Jinja one's gaps differ."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

from zo_precond.finetune.commands.export.ollama.gaps import Gap, piece_of, place
from zo_precond.finetune.commands.export.ollama.go import Piece, either, quoted, written
from zo_precond.finetune.text.chat_template import shared_length

Writer = Callable[[Gap], Piece | None]

_LOOP = (
    "{{ $previous := false }}{{ $reply := false }}{{ $lastUser := 0 }}"
    '{{ range $at, $next := .Messages }}{{ if eq .Role "user" }}{{ $lastUser = $at }}{{ end }}'
    "{{ end }}{{ range $at, $next := .Messages }}"
    '{{ if eq .Role "assistant" }}{{ $reply = . }}{{ else if ne .Role "system" }}'
    "%s{{ $previous = . }}{{ $reply = false }}{{ end }}{{ end }}"
    "{{ if $previous }}%s{{ end }}{{ if $reply }}{{ $reply.Content }}{{ end }}"
)
_TURN = Gap("user", "user", reply=True, content=True)
_AFTER_TOOL = 'eq $previous.Role "tool"'
_THINKS_NOT = "and $.IsThinkSet (not $.Think)"
_ARGUMENT = '{{ if ne (printf "%T" $value) "string" }}{{ $value = json $value }}{{ end }}'


def last_message(before: str, after: str) -> str:
    """For a model that takes no conversation."""
    return (
        '{{ $last := "" }}{{ range .Messages }}{{ $last = .Content }}{{ end }}'
        f"{quoted(before)}{{{{ $last }}}}{quoted(after)}"
    )


def conversation(render: Callable[..., str]) -> str | None:
    """None if the template takes only one message."""
    piece: Writer = cache(partial(piece_of, render=render))
    opening, end = Gap(next="user"), Gap("user")
    if not (piece(opening) and piece(_TURN)):
        return None
    # Each branch doubles the renderings, so those that this template has no use for are left out.
    has_tools = call_tag(render) is not None or _matters(piece, [opening], tools=1)
    introduces_late = _matters(piece, [_TURN, end], system=True, tools=1)

    def with_tools(condition: str, no: Writer, yes: Writer | None = None, **change: Any) -> Writer:
        return _when(condition, no, yes, **change) if has_tools else no

    def plain(gap: Gap) -> Piece | None:
        introduced = _when("$.System", with_tools("$.Tools", piece, _tools(piece)), system=True)
        return introduced(gap) if introduces_late or not gap.previous else piece(gap)

    reply = with_tools("$reply.ToolCalls", plain, _calls(plain, piece))
    reply = _when("$reply.Thinking", _when("$reply.Content", reply, content=True), thought=True)
    gap = _when("$reply", plain, reply, reply=True)
    late = with_tools("gt (len (slice $.Messages $at)) 1", gap, later="tool")
    gap = _when("lt $at $lastUser", late, gap, later="user")
    inner = with_tools('eq $next.Role "tool"', gap, next="tool")
    inner, last = (with_tools(_AFTER_TOOL, one, previous="tool") for one in (inner, plain))
    gap = _when("$previous", gap, inner, previous="user")
    if _matters(piece, [opening, end], thinks_not=True):
        gap, last = (_when(_THINKS_NOT, one, thinks_not=True) for one in (gap, last))
    return _LOOP % (written(gap(opening) or []), written(last(end) or []))


def call_tag(render: Callable[..., str]) -> str | None:
    """What opens a reply's calls, or None if the template leaves them out."""
    text = piece_of(_TURN, render)
    call = piece_of(Gap("user", "tool", "user", reply=True, calls=1), render)
    if text is None or call is None or (end := place(call, "$call.Function.Name")) is None:
        return None
    return "".join(call[shared_length(text, call) : end]).partition("{")[0].strip()


def _matters(piece: Writer, gaps: list[Gap], **change: Any) -> bool:
    return any(piece(replace(gap, **change)) != piece(gap) for gap in gaps)


def _when(condition: str, no: Writer, yes: Writer | None = None, **change: Any) -> Writer:
    """Where `condition` holds, the gap has this `change`, and is written by `yes` if given."""
    return lambda gap: either(condition, (yes or no)(replace(gap, **change)), no(gap))


def _tools(piece: Writer) -> Writer:
    tool = _when("$tool.Function.Description", piece, description=True)
    tool = _when("$tool.Function.Parameters.Required", tool, required=True)
    listed = _each("$tool", "$.Tools", "tools", "$tool.Function.Name", tool)

    def write(gap: Gap) -> Piece | None:
        one = piece(replace(gap, tools=1))
        return listed(gap) if any("$tool" in part for part in one or []) else one

    return write


def _calls(plain: Writer, piece: Writer) -> Writer:
    def without_arguments(gap: Gap) -> Piece | None:
        is_json = place(piece(gap) or [], "$key") is None
        return plain(gap if is_json else replace(gap, arguments=0))

    arguments = _each("$value", "$call.Function.Arguments", "arguments", "$key", plain)
    call = _when("$call.Function.Arguments", without_arguments, arguments)
    return _each("$call", "$reply.ToolCalls", "calls", "$call.Function.Name", call)


def _each(item: str, items: str, field: str, first: str, inner: Writer) -> Writer:
    """A loop over `items`, whose number is the gap's `field`. Each begins by writing `first`."""
    name = first.partition(".")[0]

    def write(gap: Gap) -> Piece | None:
        one = inner(replace(gap, **dict[str, Any]({field: 1})))
        if one is None or not any(name in part for part in one):
            return one
        if (start := place(one, first)) is None:
            return None
        two = inner(replace(gap, **dict[str, Any]({field: 2}))) or []
        if (second := place(two, f"{name}2")) is None:
            end, others = len(one), None
        else:
            end, others = len(one) - shared_length(one[::-1], two[::-1]), two[start:second]
        body = either(f"eq (len {item}Count) (len {items})", one[start:end], others) or []
        if any(item in part for part in one[:start] + one[end:]):
            return None
        variables, text = (f"$key, {item}", _ARGUMENT) if name == "$key" else (item, "")
        loop = (
            f'{{{{ {item}Count := "" }}}}{{{{ range {variables} := {items} }}}}'
            f'{{{{ {item}Count = print {item}Count "." }}}}{text}{written(body)}{{{{ end }}}}'
        )
        return [*one[:start], loop, *one[end:]]

    return write
