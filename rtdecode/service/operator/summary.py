"""Messages and records in words, for the terminal."""

from collections.abc import Iterable
from statistics import fmean

from protocols.tables.events import Event
from protocols.text.showing import printable
from protocols.wire.messages import (
    BlockMessage,
    DecisionMessage,
    Message,
    ResultMessage,
    RunStartMessage,
)
from protocols.wire.quantities import condition_means, declared, is_summarised
from rtdecode.console.figures import RunFigures


def describe(message: Message) -> str:
    """One line for any published message."""
    if message["type"] == "decision":
        text = _decision(message)
    elif message["type"] == "block" or message["type"] == "trial":
        text = f"{message['type']} at {message['onset']:.1f} s: {_result(message)}"
        if message["target"] is not None:
            text += f", target {message['target']}"
    elif message["type"] == "run_start":
        tr = "unknown" if message["tr_s"] is None else f"{message['tr_s']:g} s"
        classes = ", ".join(message["classes"])
        numbers = ", ".join(q.name for q in declared(message) if is_summarised(q))
        work = f"measuring {numbers}" if numbers else "recording, no model"
        text = f"started, TR {tr}, " + (f"classes {classes}" if classes else work)
        if study := message.get("study"):
            shown = ", with no feedback" if study["role"] == "transfer" else ""
            text += f", as {study['run']}{shown}"
    elif message["type"] == "run_end":
        text = f"over ({message['reason']}): {_counts(message['counts'])}"
    elif message["type"] == "alarm":
        text = f"ALARM {message['code']}: {message['text']}"
    else:
        text = f"{message['type']} {message.get('state', '')}"
    return printable(f"{message['run']}  {text}" if message["run"] else text)


def summarise(messages: Iterable[Message], events: Iterable[Event]) -> list[str]:
    """What a decoded run came to, with `events` for the true values of a continuous target."""
    (start, *rest), events = messages, list(events)
    assert start["type"] == "run_start"
    figures = RunFigures(start)
    for message in rest:
        figures.add(message)
    lines, fd_mm = [_counts(figures.statuses)], figures.fd_mm
    if fd_mm.count:
        lines.append(
            f"Framewise displacement: mean {fd_mm.mean:.2f} mm, largest {fd_mm.highest:.2f} mm"
        )
    classes, scored = start["classes"], figures.scores.by_kind()
    lines += [
        f"{kind.title()}s: {score}"
        if score.is_withheld
        else f"{kind.title()}s right: {score} ({score.share:.0%}; chance is {1 / len(classes):.0%})"
        for kind, score in scored.items()
    ]
    blocks = [result for result in figures.results if result["type"] == "block"]
    own = [
        found[target]
        for block in blocks
        if (found := block.get("strength")) and (target := block["target"]) and target in found
    ]
    if own:
        lines.append(f"Mean strength of a block's class: {fmean(own):.2f} (1 in the localizer)")
    lines += _condition_means(start, blocks)
    alarms = [m for m in rest if m["type"] == "alarm"]
    lines += [printable(m["text"]) for m in alarms if m["code"].startswith("feedback_")]
    lines += _estimate_error(blocks, events)
    if not declared(start):
        lines.append("With no model and no other signal, only motion was measured. See --protocol.")
    elif classes and not scored:
        lines.append("No events name a class of the model, so nothing is scored. See --events.")
    return lines


def _estimate_error(blocks: list[BlockMessage], events: list[Event]) -> list[str]:
    values = {(event.onset_s, event.label): event.value for event in events}
    pairs = [(values.get((b["onset"], b["target"] or "")), b["estimate"]) for b in blocks]
    squares = [(a - b) ** 2 for a, b in pairs if a is not None and b is not None]
    if not squares:
        return []
    return [
        f"Estimates of {len(squares)} blocks: root mean square error {fmean(squares) ** 0.5:.3g}"
    ]


def _condition_means(start: RunStartMessage, blocks: list[BlockMessage]) -> list[str]:
    lines = []
    for quantity in filter(is_summarised, declared(start)):
        if means := condition_means(quantity, blocks):
            parts = (f"{label or 'unlabelled'} {fmean(v):.2f}" for label, v in means.items())
            lines.append(printable(f"Mean {quantity.title}: {', '.join(parts)}"))
    return lines


def _decision(decision: DecisionMessage) -> str:
    parts = [f"volume {decision['volume']:4}", f"{decision['status']:9}"]
    feedback = decision["feedback"]
    if decision["probabilities"] or (feedback and feedback["signal"] is not None):
        parts.append(_result(decision))
    if decision["feedback"] and decision["feedback"]["paused"]:
        parts.append("feedback paused")
    elif decision["feedback"] and decision["feedback"]["value"] is not None:
        parts.append(f"feedback {decision['feedback']['value']:.2f}")
    if decision["fd"] is not None:
        parts.append(f"fd {decision['fd']:.2f} mm")
    parts.append(f"{decision['latency_ms']:.1f} ms" + (" late" if decision["late"] else ""))
    return "  ".join(parts)


def _result(message: ResultMessage) -> str:
    if message["confidence"] is None:
        feedback = None if message["type"] == "trial" else message["feedback"]
        if feedback and feedback["signal"] is not None:
            return f"{feedback['source']} {feedback['signal']:.2f}"
        is_hidden = feedback and message["type"] == "block" and message["n_volumes"]
        return "nothing shown" if is_hidden else "no result"
    return f"{message['label'] or '-'} ({message['confidence']:.2f})"


def _counts(counts: dict[str, int]) -> str:
    parts = ", ".join(f"{n} {status}" for status, n in sorted(counts.items(), key=lambda c: -c[1]))
    return f"{sum(counts.values())} volumes" + (f" ({parts})" if parts else "")
