"""How varied a model's replies are."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise

from zo_precond.finetune.outputs.figures import COUNT
from zo_precond.finetune.scoring.replies.scores import words_of

_ROWS, _PHRASE, _REPLY = (f"{COUNT}{name}" for name in ("rows", "phrase/", "reply/"))
# A reply is repetitive if more than this share of its pairs of words have come before in it.
_REPEATED_PAIRS = 0.25


def variety_totals(
    prompts: Sequence[str], replies: Sequence[str]
) -> dict[str, tuple[float, float]]:
    """A batch's share of `with_variety`."""
    counts, repetitive = Counter({_ROWS: len(replies)}), 0
    for prompt, reply in zip(prompts, replies, strict=True):
        words, asked = words_of(reply), set(words_of(prompt))
        pairs = list(pairwise(words))
        repetitive += len(pairs) - len(set(pairs)) > _REPEATED_PAIRS * len(pairs)
        counts.update({_PHRASE + " ".join(phrase) for phrase in _phrases(words, asked)})
        counts[_REPLY + reply.strip()] += 1
    totals = {name: (float(count), 0.0) for name, count in counts.items()}
    return totals | {"repetitive": (repetitive, len(replies))}


def count_repeats(groups: Iterable[tuple[str, Sequence[str]]]) -> dict[tuple[str, str], int]:
    """For each prompt and reply: its phrases that come twice in it, or in another prompt's too."""
    phrases = {
        (prompt, reply): _phrases(words_of(reply), set(words_of(prompt)))
        for prompt, replies in groups
        for reply in replies
    }
    with_prompt = {(phrase, prompt) for (prompt, _), own in phrases.items() for phrase in own}
    prompts = Counter(phrase for phrase, _ in with_prompt)
    return {
        key: len(own) - sum(prompts[phrase] == 1 for phrase in set(own))
        for key, own in phrases.items()
    }


def _phrases(words: Sequence[str], asked: set[str]) -> list[tuple[str, ...]]:
    """Each three words. Those from the prompt are a form that it asks for, and no stock phrase."""
    triples = zip(words, words[1:], words[2:], strict=False)
    return [triple for triple in triples if not asked.issuperset(triple)]


def with_variety(means: Mapping[str, float]) -> dict[str, float]:
    """The figures, with those that compare replies with each other in place of their counts."""
    figures = {name: value for name, value in means.items() if not name.startswith(COUNT)}
    if rows := means.get(_ROWS):
        shared = [n for name, n in means.items() if name.startswith(_PHRASE) and n > 1]
        figures["shared_phrase"] = max(shared, default=0) / rows
        figures["distinct"] = sum(name.startswith(_REPLY) for name in means) / rows
    return figures
