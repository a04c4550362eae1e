"""The exports of a processor."""

from wit_world import exports
from wit_world.exports import messages, numbers, plan
from wit_world.imports import types as wit

from ccrt import Decision, Handler, Message, Output, Rewrite, Series, Target
from ccrt.model import from_message, to_edits, to_message
from ccrt_lifecycle import Lifecycle, explain, instance

__all__ = ["Lifecycle", "Messages", "Numbers", "Plan"]

_handlers: dict[int, tuple[Target, Handler]] = {}

_PLAIN: dict[Decision, plan.Decision] = {
    Decision.KEEP: plan.Decision_Keep(),
    Decision.DROP: plan.Decision_Drop(),
    Decision.MESSAGES: plan.Decision_Messages(),
}


def _decide(candidate: wit.Candidate) -> plan.Decision:
    try:
        series = Series(candidate)
        answer = instance().plan(series)
        if isinstance(answer, Decision):
            return _PLAIN[answer]
        if isinstance(answer, Rewrite):
            scale = (
                None
                if answer.multiply == answer.divide == 1
                else plan.Scale(float(answer.multiply), float(answer.divide))
            )
            return plan.Decision_Rewrite(
                plan.Rewrite(to_edits(answer.name, answer.tags, answer.meta, answer.type), scale)
            )
        if not callable(answer):
            raise TypeError(f"plan must return a Decision, a Rewrite or a function, not {answer!r}")
        if series.number_type:
            _handlers[candidate.id] = (Target(candidate.id, series.number_type), answer)
        return plan.Decision_Numbers()
    except Exception as error:
        return plan.Decision_Failed(explain(error))


def _outcome(message: wit.Message) -> messages.Outcome:
    try:
        answer = instance().message(from_message(message))
        return messages.Outcome_Replace(
            [to_message(each) for each in ([answer] if isinstance(answer, Message) else answer or [])]
        )
    except Exception as error:
        return messages.Outcome_Failed(explain(error))


class Plan(exports.Plan):
    def decide(self, candidates: list[wit.Candidate]) -> list[plan.Decision]:
        return [_decide(candidate) for candidate in candidates]


class Numbers(exports.Numbers):
    def process(self, input: wit.Columns) -> numbers.Output:
        output = Output()
        result = numbers.Output(output.columns, [], [])
        for row, (series, time, bits) in enumerate(zip(input.ids, input.times, input.values, strict=True)):
            (output.source, handler), output.time = _handlers[series], time
            try:
                handler(output.source.value(bits), time, output)
            except Exception as error:
                result.failures.append(numbers.Failure(row, explain(error)))
            result.origins += [row] * (len(result.rows.ids) - len(result.origins))
        return result

    def retire(self, ids: list[int]) -> None:
        for series in ids:
            del _handlers[series]


class Messages(exports.Messages):
    def process(self, input: list[wit.Message]) -> list[messages.Outcome]:
        return [_outcome(message) for message in input]
