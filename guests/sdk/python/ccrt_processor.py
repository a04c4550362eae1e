"""Implements the exports of a processor. The host calls `numbers` and `messages` only to test `samples`."""

from componentize_py_types import Err
from wit_world import exports
from wit_world.exports import messages, numbers, plan
from wit_world.exports.lifecycle import Problem
from wit_world.exports.shared_plans import Dependencies
from wit_world.imports import types as wit

import ccrt_lifecycle
from ccrt import Decision, Message, Output, Rewrite, Series, Target
from ccrt.model import from_message, to_edits, to_message
from ccrt_lifecycle import explain, instance
from ccrt_samples import Samples, add_handler, handlers
from ccrt_shared_plans import raise_undeclared_read, read_dependencies, restrict_labels, undeclared_reads
from ccrt_timer import Timer, lacks_base_class, read_period_ms

__all__ = ["Lifecycle", "Messages", "Numbers", "Plan", "Samples", "SharedPlans", "Timer"]

# What the author's plan depends on, from `start` on. `None` means that plans aren't shared.
_dependencies: Dependencies | None = None

_WIT_DECISIONS: dict[Decision, plan.Decision] = {
    Decision.KEEP: plan.Decision_Keep(),
    Decision.DROP: plan.Decision_Drop(),
    Decision.MESSAGES: plan.Decision_Messages(),
}


def _to_wit_rewrite(rewrite: Rewrite) -> plan.Rewrite:
    scale = None
    if rewrite.multiply != 1 or rewrite.divide != 1:
        scale = plan.Scale(float(rewrite.multiply), float(rewrite.divide))
    return plan.Rewrite(to_edits(rewrite.name, rewrite.tags, rewrite.meta, rewrite.type), scale)


def _decide(candidate: wit.Candidate) -> plan.Decision:
    """Plans one series, and converts the author's answer for the host."""
    try:
        series = Series(candidate)
        if _dependencies:
            restrict_labels(series, _dependencies)
        try:
            answer = instance().plan(series)
        finally:
            raise_undeclared_read()

        if isinstance(answer, Decision):
            return _WIT_DECISIONS[answer]
        if isinstance(answer, Rewrite):
            return plan.Decision_Rewrite(_to_wit_rewrite(answer))
        if not callable(answer):
            raise TypeError(f"plan must return a Decision, a Rewrite or a function, not {answer!r}")
        if _dependencies and not _dependencies.stateless:
            raise TypeError(
                "series that share a plan would share its handler; "
                "set stateless if it remembers nothing, or else remove plan_tags and plan_meta"
            )
        if series.number_type:
            add_handler(Target(candidate.id, series.number_type), answer)
        return plan.Decision_Numbers()
    except Exception as error:
        return plan.Decision_Failed(explain(error))


def _process_message(message: wit.Message) -> messages.Outcome:
    """Passes one message to the guest, which may answer with one message, several or `None`."""
    try:
        answer = instance().message(from_message(message))
        if isinstance(answer, Message):
            return messages.Outcome_Replace([to_message(answer)])
        return messages.Outcome_Replace([to_message(replacement) for replacement in answer or []])
    except Exception as error:
        return messages.Outcome_Failed(explain(error))


class Lifecycle(ccrt_lifecycle.Lifecycle):
    """Creates the author's processor, reads what its plan depends on, and checks its period."""

    def start(self, config: str) -> list[Problem]:
        global _dependencies
        warnings = super().start(config)
        try:
            _dependencies = read_dependencies(instance())
            read_period_ms(instance())
        except Exception as error:
            raise Err(Problem(explain(error), [], False, None)) from None
        if lacks_base_class(instance()):
            warnings.append(Problem("the guest gets no ticks without the base class ccrt.Timer", [], False, None))
        return warnings


class SharedPlans(exports.SharedPlans):
    """Tells the host what the author's plan depends on."""

    def declare(self) -> Dependencies | None:
        return _dependencies


class Plan(exports.Plan):
    """Passes each new series to the author's `Processor.plan`."""

    def decide(self, candidates: list[wit.Candidate]) -> list[plan.Decision]:
        return [_decide(candidate) for candidate in candidates]


class Numbers(exports.Numbers):
    """Passes each sample to the function that the plan of its series returned."""

    def process(self, input: wit.Columns) -> numbers.Output:
        output = Output()
        result = numbers.Output(output.columns, [], [])
        for row, (series_id, time, bits) in enumerate(zip(input.ids, input.times, input.values, strict=True)):
            entry = handlers[series_id]
            assert entry is not None, "the host sends only the series that have a handler"
            output.source, handler, _ = entry
            output.time = time
            try:
                handler(output.source.value(bits), time, output)
                raise_undeclared_read()
            except Exception as error:
                undeclared_reads.clear()
                result.failures.append(numbers.Failure(row, explain(error)))
            # Each sample that the handler has just pushed comes from this row.
            result.origins += [row] * (len(result.rows.ids) - len(result.origins))
        return result

    def retire(self, ids: list[int]) -> None:
        Samples().retire(ids)


class Messages(exports.Messages):
    """Passes each whole message to the author's `Processor.message`."""

    def process(self, input: list[wit.Message]) -> list[messages.Outcome]:
        return [_process_message(message) for message in input]
