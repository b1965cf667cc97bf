"""Arms and contrasts, from their spelling in a shell, where every label is text."""

from collections.abc import Collection, Hashable, Sequence

from adaptrand._typing import Contrast
from adaptrand._validation import suggest
from adaptrand.cli._values import number, pairs, require_number, spelling, split
from adaptrand.files import canonical


def as_among(label: str, known: Collection[str]) -> str:
    """The known label that looks the same on a screen, else ``label``."""
    alike = (other for other in known if canonical(other) == canonical(label))
    return label if label in known else next(alike, label)


def find_arm(label: str, arms: Sequence[Hashable], flag: str, kind: str = "an arm") -> Hashable:
    by_text = {str(arm): arm for arm in arms}
    label = as_among(label, by_text)
    if label not in by_text:
        raise ValueError(f"{flag}: {label!r} is not {kind}. {suggest(label, list(by_text))}")
    return by_text[label]


def design_order(text: str, known: Sequence[Hashable]) -> list[Hashable]:
    arms = [find_arm(label, known, "--arms") for label in split(text, "--arms")]
    if len(arms) != len(known):
        raise ValueError(f"--arms may only reorder the design's arms, {list(known)}.")
    return arms


def order_arms(seen: Sequence[str], propensity: str | None) -> list[str]:
    """As in a list ``p_a,p_b`` that names them all; else sorted, as numbers if they all are."""
    items = split(propensity, "--propensity") if propensity else []
    if len(items) > 1 and all(item.lower().startswith("p_") for item in items):
        listed = [spelling(item[2:], seen) for item in items]
        if set(seen) <= set(listed):
            return listed
    if all(number(label) is not None for label in seen):
        return sorted(seen, key=lambda label: (number(label), label))
    return sorted(seen)


def read_contrast(
    texts: Sequence[str], arms: Sequence[Hashable], kind: str = "an arm"
) -> Contrast | None:
    """The ``contrast`` of ``fit``, from each ``--contrast`` that was given."""
    if not texts:
        return None
    if len(texts) == 1 and texts[0].isalpha():
        return texts[0]
    labels = [str(arm) for arm in arms]
    rows: dict[str, dict[Hashable, float]] = {}
    for text in texts:
        name, colon, body = text.partition(":")
        if not colon or any(text.startswith(f"{label}=") for label in labels):
            name, body = f"c{len(rows)}", text
        if (name := name.strip()) in rows:
            raise ValueError(f"--contrast gives the name {name!r} twice. Give each its own.")
        items = split(body, "--contrast")
        if "=" in body:
            given = pairs(items, "--contrast", at_last=True)
        elif len(items) == len(arms):
            given = dict(zip(labels, items, strict=True))
        else:
            several = "arms" if kind == "an arm" else "policies"
            raise ValueError(
                f"--contrast {text!r} must have a number for each of the {several} {labels}, or "
                "ARM=NUMBER pairs. 'means' and 'pairwise' go alone."
            )
        rows[name] = {
            find_arm(label, arms, "--contrast", kind): require_number(value, "--contrast")
            for label, value in given.items()
        }
    return rows
