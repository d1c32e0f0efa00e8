"""The finished steps of a long calculation, which a job stores so that it can go on after a stop."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from jaxqtt.progress import activity

# Arrays and trains by name; which is which is known to the step that made them.
Step: TypeAlias = dict[str, Any]


@dataclass
class Steps:
    """`monitor` is called after each new step, with its name and the share of its kind that is done."""

    done: dict[str, Step] = field(default_factory=dict)
    monitor: Callable[[str, float], None] = lambda name, share: None

    def each(self, name: str, compute: Callable[[int], Step], numbers: Sequence[int], variant: str = "") -> list[Step]:
        """One step for each of the frequencies that have these numbers. A `variant` tells apart steps of one name."""
        keys = {number: f"{name} {number}{variant}" for number in numbers}
        with activity(name) as shown:
            for position, number in enumerate(shown.counting(numbers), start=1):
                if keys[number] not in self.done:
                    self.done[keys[number]] = compute(number)
                    self.monitor(name, position / len(numbers))
        return [self.done[keys[number]] for number in numbers]
