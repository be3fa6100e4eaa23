"""Work out the task, and the part that each column plays in it."""

import re
import shlex
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from zo_precond.finetune.commands.init.columns import MAX_LABELS, Column, called, find
from zo_precond.finetune.commands.init.feedback import ask_about_ratings, find_compared, find_rated
from zo_precond.finetune.commands.init.leaks import gives_away, tells_apart
from zo_precond.finetune.commands.init.options import Options
from zo_precond.finetune.commands.init.pairs import find_pair, holds_answers
from zo_precond.finetune.commands.init.targets import (
    JUDGEMENTS,
    SCORES,
    TAGS,
    flag_columns,
    holds_numbers,
    holds_scores,
    holds_tags,
    refuse_token_tags,
)
from zo_precond.finetune.config.task import CHAT_COLUMNS
from zo_precond.finetune.data.fields.labels import canonical_label
from zo_precond.finetune.data.fields.messages import read_messages
from zo_precond.finetune.data.fields.row_error import RowError
from zo_precond.settings.errors import UserError, shorten

READING_TASKS = ("classification", "regression", "multi_label")
"""In these the model only reads, so a small encoder will do."""

# What people call such columns, the surest name first.
_LABELS = ("label", "labels", "class", "category", "target", "intent", "sentiment", "topic")
_REPLIES: tuple[str, ...] = (
    "completion",
    "response",
    "reply",
    "output",
    "answer",
    "answers",
    "summary",
    "target",
)
_REPLIES += ("sql",)
_KEYS = ("label", "answer", "answer_key", "correct", "gold", "target", "idx", "index")
_PROMPTS = ("prompt", "instruction", "question", "query", "input", "problem")
_PASSAGES = ("context", "passage", "paragraph", "article", "document", "schema")
_TEXTS = ("text", "sentence", "message", "body", "content", "review", "comment", "description")
_BESIDE_TEXT = ("title", "subject", "premise", "hypothesis")
_READ = (*_TEXTS, *_PROMPTS, *_PASSAGES, *_BESIDE_TEXT)
_CHOICE_LISTS = ("choices", "options", "endings", "candidates")
_CHOICE = re.compile(r"(choice|option|opt|ending|answer|sol|solution)_?([0-9]|[a-h])|[a-h]")

_TURN = re.compile(r"<[^\s<>]+>(assistant|model)\b|<\Wassistant\W>|\[/INST\]", re.IGNORECASE)
# A chat reads these by their names.
_OF_CHATS = ("system", "tools", "functions", "history", "input", "chat_template_kwargs")


@dataclass
class Roles:
    task: str
    texts: list[Column]
    """What the model reads."""
    target: Column | None = None
    """The label, the answer or the reply."""
    choices: list[Column] = field(default_factory=list)
    tags: list[Column] = field(default_factory=list)
    """Where each tag has a column of its own."""
    extras: list[Column] = field(default_factory=list)
    """What a reward function may read, or a preference's rejected replies or ratings."""
    is_rated: bool = False
    tools: Column | None = None
    doubts: list[str] = field(default_factory=list)
    """Each says what may be wrong, and which flag corrects it."""


def guess_roles(columns: Sequence[Column], options: Options) -> Roles:
    guesser = _Guesser(columns, options)
    task = options.task or guesser.task()
    if task == "reward" and not options.reward:
        raise UserError(
            "The data holds prompts with no replies or labels to learn. To train on a reward, add "
            "--reward with a function (file.py:function) or a model on the hub that scores a text. "
            "To learn the text itself, add --task language_modeling."
        )
    if options.reward and task != "reward":
        raise UserError(f"--reward is for --task reward, not {task}. Remove one of them.")
    if options.choice_columns and task != "multiple_choice":
        raise UserError(f"--choice-column is for --task multiple_choice, not {task}.")
    if options.label_words and task != "classification":
        raise UserError(f"--label-word is for --task classification, not {task}.")
    if options.label_column and task in ("reward", "language_modeling"):
        raise UserError(f"The task {task} has no use for --label-column. Remove it.")
    roles: Roles = getattr(guesser, task)()
    roles.doubts, roles.tools = guesser.doubts, called(columns, ("tools", "functions"))
    used = (*roles.texts, roles.target, *roles.extras)
    if task in ("chat", "completion") and not options.task:
        ask_about_ratings([column for column in columns if column not in used], task)
    if task in ("chat", "completion", "preference", "question_answering"):
        unsure = [column for column in guesser.passed_over if column.key != "system"]
        if not options.text_columns and (unsure or len(roles.texts) > 2):
            inputs = [column for column in columns if column in (*roles.texts, *unsure)]
            flags = " ".join(f"--text-column {shlex.quote(column.name)}" for column in inputs)
            raise UserError(f"Which columns should the model read? Add some or all of: {flags}")
    elif guesser.passed_over:
        unread = _listed(guesser.passed_over)
        roles.doubts.append(f"The model will not read {unread}: see --text-column.")
    return roles


class _Guesser:
    """`task` names the likeliest task, and the method of that name finds its columns."""

    def __init__(self, columns: Sequence[Column], options: Options) -> None:
        self.all, self.options = columns, options
        self.doubts: list[str] = []
        self.passed_over: list[Column] = []
        self.texts = [find(columns, name, "--text-column") for name in options.text_columns]
        self.choices = [find(columns, name, "--choice-column") for name in options.choice_columns]
        name = options.label_column
        self.target = find(columns, name, "--label-column") if name else None
        if self.target in (*self.texts, *self.choices):
            raise UserError(f"The model would read its answer: {name!r} is given twice.")
        self.free = [c for c in columns if c not in (*self.texts, *self.choices, self.target)]

    def task(self) -> str:
        if self.options.reward:
            return "reward"
        if self.choices:
            return "multiple_choice"
        refuse_token_tags(self.all)
        compared, rated = find_compared(self.free), find_rated(self.free)
        if not (self.target or self.options.label_words) and (compared or rated):
            if not (compared or rated[0].is_messages or self._prompt(rated, is_needed=True)):
                self.target = rated[1]  # With no prompts, the ratings are what can be learned.
                self.free.remove(self.target)
                return "classification"
            self.doubts.append(
                "This is taken for preference data: good replies become likelier, and bad ones "
                "less likely. For another task, add --task and --label-column."
            )
            return "preference"
        if messages := self._messages():
            return "chat" if self._reply() or _has_replies(messages) else "reward"
        if self._rendered():
            return "chat"
        if not (self.texts or self.target) and self._standard_columns():
            return "chat" if self._standard_columns()[0].key == "instruction" else "completion"
        if self._choices() and self._key():
            return "multiple_choice"
        reply = self._reply()
        if not self.options.label_words and (on_head := self._task_on_head()):
            return on_head
        if self.options.label_words or (reply and reply.is_labels and not reply.is_prose):
            return "classification"
        if self.target:
            is_named = self.target.is_called(_LABELS) and self.target.could_be_labels
            if self.target.is_labels or is_named:
                return "classification"
        elif (label := called(self.free, _LABELS)) and label is not reply and not reply:
            is_written = not label.could_be_labels and (label.is_nested or label.is_prose)
            return "completion" if is_written and len(label.labels) > 1 else "classification"
        if reply:
            passage = called(self.texts or self.free, _PASSAGES)
            is_question = passage and called(self.texts or self.free, ["question"])
            is_asked = holds_answers(reply, passage if is_question else None)
            return "question_answering" if is_asked else "completion"
        return self._task_by_cells()

    def _task_on_head(self) -> str | None:
        """Scores and tags, unless a name says that something else is to be learned."""
        named = self.target or called(self.free, _LABELS)
        if self._reply() not in (None, named):
            return None
        if (tags := named or called(self.free, TAGS)) and holds_tags(tags):
            self.doubts.append(
                f"A row may have several labels in {_listed([tags])}. If each cell is one class, "
                "add --task classification."
            )
            return "multi_label"
        flags = flag_columns(self.free)
        is_one_of_many = named in flags and sum(c.is_called(_LABELS) for c in flags) > 2
        if len(flags) > 2 and (not named or is_one_of_many):
            self.doubts.append(
                "Each column of yes or no is taken for a tag, so a row may have several labels. "
                "To learn only one, name it with --label-column."
            )
            return "multi_label"
        score = named or self._score()
        others = [c for c in self._label_candidates() if c is not score and not named]
        if score and holds_scores(score) and (not others or score.is_called(JUDGEMENTS)):
            self.doubts.append(
                f"{_listed([score])} looks like a scale, so this is regression. If the numbers "
                "name classes, add --task classification."
            )
            return "regression"
        return None

    def regression(self) -> Roles:
        named = called(filter(holds_numbers, self.free), _LABELS)
        numbers = [column for column in self.free if holds_numbers(column)][::-1]
        found = [self.target, named, self._score(), *numbers]
        score = self._require(found, "scores", "--label-column")[0]
        return Roles("regression", self._inputs(score), score)

    def multi_label(self) -> Roles:
        named, flags = called(self.free, (*_LABELS, *TAGS)), flag_columns(self.free)
        if not self.target and len(flags) > 1 and (named is None or not holds_tags(named)):
            self.free = [column for column in self.free if column not in flags]
            return Roles("multi_label", self._inputs(flags[0]), tags=flags)
        found = [self.target, named, *filter(holds_tags, self.free[::-1])]
        tags = self._require(found, "tags", "--label-column")[0]
        return Roles("multi_label", self._inputs(tags), tags)

    def preference(self) -> Roles:
        compared = find_compared(self.free)
        replies = (
            compared
            or find_rated(self.free, self.target)
            or find_rated([*filter(None, [self.target]), *self.free])
        )
        if not replies:
            raise UserError(
                "Preferences need the columns chosen and rejected, or a completion with a label "
                f"that is true or false. The data has {_listed(self.all)}."
            )
        if len(self.texts) > 2:
            raise UserError("A preference's prompt has one --text-column, or two.")
        is_whole = not compared and replies[0].key in ("messages", "conversations")
        prompt = None if is_whole else self._prompt(replies, is_needed=not compared)
        rest = [c for c in self.free if c not in (prompt, *replies) and c.key not in _OF_CHATS]
        self.passed_over = [column for column in rest if column.is_prose and prompt]
        texts = self.texts or [*filter(None, [prompt])]
        return Roles("preference", texts, replies[0], extras=replies[1:], is_rated=not compared)

    def _prompt(self, replies: Sequence[Column], *, is_needed: bool) -> Column | None:
        """Compared replies may hold their prompt, so beside them only a name makes one."""
        rest = [column for column in self.free if column not in replies]
        prose = [column for column in rest if column.is_prose or column.is_messages]
        named = called(rest, (*_PROMPTS, "messages", "conversations"))
        named = named or called(prose, ("text", "message", "user", *_PASSAGES))
        longest = max(prose if is_needed else [], key=lambda column: column.length, default=None)
        return next(iter(self.texts), named or longest)

    def _score(self) -> Column | None:
        """Whole numbers under another name are more often ids or dates."""
        scales = [column for column in self.free if holds_scores(column)]
        fractions = [c for c in scales if not all(label.isdecimal() for label in c.labels)]
        return called(scales, SCORES) or next(reversed(fractions), None)

    def _task_by_cells(self) -> str:
        """For columns whose names say nothing of what is to be learned."""
        if self._label_candidates() and (self.texts or len(self.free) > 1):
            self.doubts.append("No column is named as a label. For another task, add --task.")
            return "classification"
        prose = self.texts or [column for column in self.free if column.is_prose]
        if self._pair():
            return "completion"
        if called(self.texts or self.free, _PROMPTS) and len(prose) < 2:
            return "reward"
        if len(prose) == 2 and not self.texts and not called(prose, _BESIDE_TEXT):
            self.doubts.append("No column is named as a reply. For another task, add --task.")
            return "completion"
        if len(self.all) > 1:
            self.doubts.append("No label or reply was found. Name one with --label-column.")
        return "language_modeling"

    def classification(self) -> Roles:
        candidates = self._label_candidates()
        label = self.target or called(self.free, (*_LABELS, *_REPLIES))
        label = label or self._require(candidates[-1:], "labels", "--label-column")[0]
        if not self.target and (others := [c for c in candidates if c is not label]):
            self.doubts.append(f"The labels might be in {_listed(others)}: see --label-column.")
        if not label.could_be_labels and len(label.labels) > 1:
            raise UserError(
                f"The column {label.name!r} does not hold classes, which are at most {MAX_LABELS} "
                f"short values, one in a row. It has {len(label.labels):,} values or more, such as "
                f"{shorten(label.texts[0])!r}. Name another with --label-column, or learn to write "
                "it with --task completion."
            )
        if label.is_called(SCORES) and holds_numbers(label) and len(label.labels) > 2:
            self.doubts.append("To learn the order of these scores, add --task regression.")
        # pandas numbers the columns of a table that has no names for them.
        is_numbered = all(column.name.isdecimal() for column in self.all)
        is_value = canonical_label(label.name) in label.labels
        if is_value and not (label.is_called(_LABELS) or is_numbered):
            raise UserError(
                f"The table seems to have no header: {label.name!r} is both a column's name and "
                "one of its values. Add a first row that names the columns."
            )
        return Roles("classification", self._inputs(label), label)

    def multiple_choice(self) -> Roles:
        choices = self._require(self._choices(), "choices", "--choice-column")
        key = self._require([self._key()], "the right choice", "--label-column")[0]
        rest = [c for c in self.free if c not in (*choices, key)]
        texts = [column for column in rest if column.is_prose or column.is_called(_PROMPTS)]
        texts = self.texts or self._without_answers(texts, key)
        return Roles("multiple_choice", self._require(texts, "text", "--text-column"), key, choices)

    def question_answering(self) -> Roles:
        answer = self._require([self._reply()], "answers", "--label-column")[0]
        rest = [column for column in self.free if column is not answer]
        named = [c for c in (called(rest, _PASSAGES), called(rest, _PROMPTS)) if c]
        return Roles("question_answering", self.texts or named or self._inputs(answer), answer)

    def completion(self) -> Roles:
        if not (self.texts or self.target) and (standard := self._standard_columns()):
            extra = [c for c in self.free if (standard[0].key, c.key) == ("instruction", "input")]
            rest = [column for column in self.free if column not in (*standard, *extra)]
            self.passed_over = [column for column in rest if column.is_called(_PASSAGES)]
            return Roles("completion", [standard[0], *extra], standard[1])
        named = self._reply() or called(self.free, _LABELS)
        if pair := self._pair():
            given, wanted = pair[::-1] if named is pair[0] else pair
            if named is not wanted:
                self.doubts.append(
                    f"No column is named as a reply, so {_listed([wanted])} is taken for it: see "
                    "--label-column and --task."
                )
            return Roles("completion", [given], wanted)
        prose = [column for column in self.free if column.is_prose]
        found = [self._reply(), named if named and named.is_nested else None, *prose[-1:]]
        reply = self._require(found, "replies", "--label-column")[0]
        return Roles("completion", self._inputs(reply), reply)

    def chat(self) -> Roles:
        if messages := self._messages():
            is_whole = not self.target and messages.key != "prompt" and _has_replies(messages)
            return Roles("chat", [messages], None if is_whole else self._reply())
        if rendered := self._rendered():
            if not self.options.model:
                raise UserError(
                    f"{_listed([rendered])} is written in a chat template. Name its model with "
                    "--model, or add --task language_modeling to learn it as plain text."
                )
            return Roles("chat", [rendered])
        roles = self.completion()
        return Roles("chat", roles.texts, roles.target)

    def language_modeling(self) -> Roles:
        return Roles("language_modeling", self.texts or self._main_text(_TEXTS))

    def reward(self) -> Roles:
        messages = self._messages()
        texts = [messages] if messages else self.texts or self._main_text((*_PROMPTS, *_TEXTS))
        extras = [column for column in self.free if column not in texts and not column.has_gaps]
        return Roles("reward", texts, extras=extras)

    def _standard_columns(self) -> list[Column]:
        """A prompt and a reply under names that `train` knows by itself."""
        by_key = {column.key: column for column in self.free}
        pairs = (names for names in CHAT_COLUMNS.values() if len(names) == 2)
        return next(([by_key[n] for n in pair] for pair in pairs if by_key.keys() >= {*pair}), [])

    def _pair(self) -> tuple[Column, Column] | None:
        """An input and its output, if the data has nothing else."""
        if len(self.texts) > 1:
            return None
        pair = find_pair([*self.texts, *self.free, *filter(None, [self.target])], _PROMPTS, _READ)
        if pair is None or not {*self.texts, self.target} <= {*pair, None}:
            return None
        if self.texts or self.target:
            return pair[::-1] if pair[1] in self.texts or pair[0] is self.target else pair
        # A title and its text are one document.
        return None if called(pair, _BESIDE_TEXT) and not pair[1].is_nested else pair

    def _messages(self) -> Column | None:
        found = [column for column in self.texts or self.free if column.is_messages]
        return called(found, ("messages", "conversations", "prompt")) or next(iter(found), None)

    def _rendered(self) -> Column | None:
        """Whole conversations as a template wrote them, if there is no other reply to learn."""
        found = (c for c in self.texts or self.free if all(map(_TURN.search, c.texts)))
        return None if self._reply() or called(self.free, _LABELS) else next(found, None)

    def _reply(self) -> Column | None:
        is_asked = called([*self.texts, *self.free], ["question"])
        query = [
            c for c in self.free if c.key == "query" and is_asked and not called(self.free, _LABELS)
        ]
        return self.target or called(self.free, _REPLIES) or next(iter(query), None)

    def _choices(self) -> list[Column]:
        if self.choices:
            return self.choices
        lists = [column for column in self.free if column.is_choices]
        if listed := called(lists, _CHOICE_LISTS):
            return [listed]
        numbered = [column for column in self.free if _CHOICE.fullmatch(column.key)]
        # Two columns called A and B are more often a pair of texts.
        is_pair = len(numbered) == 2 and len(numbered[0].key) == 1
        if len(numbered) > 1 and not is_pair:
            return sorted(numbered, key=lambda column: column.key)
        return lists[:1] if self.options.task else []

    def _key(self) -> Column | None:
        rest = [c for c in self.free if c not in self._choices() and not c.is_nested]
        return self.target or called(rest, _KEYS)

    def _label_candidates(self) -> list[Column]:
        """Columns in which a few values recur. In a small file a few texts may recur too."""
        texts = (*_TEXTS, *_PROMPTS, *_PASSAGES)
        found = [c for c in self.free if c.is_labels and not (c.is_prose and c.is_called(texts))]
        return [column for column in found if not column.is_prose] or found

    def _inputs(self, target: Column) -> list[Column]:
        """The columns of text. If some are named as such, the others are left out."""
        if self.texts:
            return self.texts
        rest = [column for column in self.free if column is not target and not column.is_nested]
        texts = [c for c in rest if c.is_prose or (c.is_wordy and c.is_called(_READ))]
        texts = self._without_answers(texts, target)
        named = [column for column in texts if column.is_called(_READ)]
        longest = sorted((c for c in rest if c.is_wordy), key=lambda c: c.length)[-1:]
        chosen = named if any(column.is_prose for column in named) else texts or longest
        chosen = self._require(chosen, "text", "--text-column")
        others = [c for c in rest if c.is_wordy and c not in chosen and not gives_away(c, target)]
        if needed := tells_apart(others, chosen, target):
            chosen = [column for column in rest if column in (*chosen, needed)]
        self.passed_over = [c for c in texts if c.is_prose and c not in chosen]
        if len(chosen) > 1:
            self.doubts.append("New rows will need each column of text: see --text-column.")
        elif not chosen[0].is_prose:
            self.doubts.append(f"{_listed(chosen)} has very short texts: see --text-column.")
        return chosen

    def _without_answers(self, texts: list[Column], target: Column) -> list[Column]:
        """A model that is shown the answer scores well, and learns nothing."""
        leaks = [c for c in texts if gives_away(c, target, is_named_as_text=c.is_called(_READ))]
        if len(leaks) == len(texts):
            leaks = [c for c in leaks if c is not (called(texts, _READ) or texts[0])]
        if leaks:
            self.doubts.append(
                f"{_listed(leaks)} would give the answer away, and is left out: see --text-column."
            )
        return [column for column in texts if column not in leaks]

    def _main_text(self, names: Sequence[str]) -> list[Column]:
        plain = [column for column in self.free if column.is_prose or column.is_wordy]
        longest = max(plain, key=lambda column: column.length, default=None)
        return self._require([called(self.free, names), longest], "text", "--text-column")[:1]

    def _require(self, found: Sequence[Column | None], what: str, flag: str) -> list[Column]:
        if columns := [column for column in found if column]:
            return columns
        raise UserError(
            f"No column of {what} was found among {_listed(self.all)}. Name it with {flag}, or "
            "choose another task with --task."
        )


def _has_replies(messages: Column) -> bool:
    """Whether most conversations end with a reply, as those to learn from do."""
    replied = 0
    for cell in messages.cells:
        with suppress(RowError):
            replied += any(m["role"] == "assistant" for m in (read_messages(cell) or [])[1:])
    return replied > len(messages.cells) / 4


def _listed(columns: Sequence[Column]) -> str:
    names = [repr(shorten(column.name, 40)) for column in columns[:10]]
    return ", ".join(names) + ", …" * (len(columns) > 10)
