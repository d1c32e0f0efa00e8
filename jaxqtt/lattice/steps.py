"""The finished steps of a long calculation, which a job stores so that it can go on after a stop."""

import itertools
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from jaxqtt.progress import activity
from jaxqtt.threads import in_threads

# Arrays and trains by name; which is which is known to the step that made them.
Step: TypeAlias = dict[str, Any]


@dataclass
class Steps:
    """`monitor` is called after each new step, with its name and the share of its kind that is done."""

    done: dict[str, Step] = field(default_factory=dict)
    monitor: Callable[[str, float], None] = lambda name, share: None

    def each(
        self,
        name: str,
        compute: Callable[[int], Step],
        numbers: Sequence[int],
        variant: str = "",
        side_by_side: bool = False,
    ) -> list[Step]:
        """One step for each of the frequencies that have these numbers. A `variant` tells apart steps of one name.

        Steps `side_by_side` take a core each. The first runs alone, so that all cores prepare what the steps share.
        """
        keys = {number: f"{name} {number}{variant}" for number in numbers}
        missing = [number for number, key in keys.items() if key not in self.done]
        alone = 1 if side_by_side else len(missing)
        with activity(name) as shown, closing(in_threads(compute, missing[alone:])) as others:
            found = itertools.chain(map(compute, missing[:alone]), others)
            for position, number in enumerate(shown.counting(numbers), start=1):
                if keys[number] not in self.done:
                    self.done[keys[number]] = next(found)
                    self.monitor(name, position / len(numbers))
        return [self.done[keys[number]] for number in numbers]
