"""Each class's precision and recall, and the confusion matrix."""

from collections import Counter
from typing import Any

# A larger matrix cannot be read, so its commonest mistakes are listed instead.
_MOST_CLASSES = 30
_MOST_MISTAKES = 25


def describe_classes(confusion: list[dict[str, Any]]) -> dict[str, Any] | None:
    """From the matrix's cells. A share of no rows is None."""
    if not confusion:
        return None
    cells = Counter({(cell["label"], cell["prediction"]): cell["rows"] for cell in confusion})
    actual: Counter[str] = Counter()
    predicted: Counter[str] = Counter()
    for (label, prediction), rows in cells.items():
        actual[label] += rows
        predicted[prediction] += rows
    names = list(dict.fromkeys([*actual, *predicted]))
    scores = [
        {
            "name": name,
            "rows": actual[name],
            "precision": _share(cells[name, name], predicted[name]),
            "recall": _share(cells[name, name], actual[name]),
            "f1": _share(2 * cells[name, name], actual[name] + predicted[name]),
        }
        for name in names
    ]
    fits = len(names) <= _MOST_CLASSES
    mistakes = [(*pair, rows) for pair, rows in cells.most_common() if pair[0] != pair[1]]
    return {
        "scores": scores,
        "matrix": [[cells[label, other] for other in names] for label in names] if fits else None,
        "mistakes": mistakes[:_MOST_MISTAKES],
    }


def _share(part: int, whole: int) -> float | None:
    return part / whole if whole else None
