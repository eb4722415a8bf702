"""Rounds up and down an elimination tree. A node's state lives in the slots of a partition, its host.

The subtrees that lie within one group of partitions are one task. Each node above them is a task of its own, beside
its host, and gets its children's messages from their tasks. The top is the client's.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from daskdecomp.engine.rounds import Engine, Errand
from daskdecomp.engine.totals import Totals
from daskdecomp.engine.workspace import Part
from daskdecomp.linalg.nesting import Nesting

Step = Callable[..., Any]
"""`step(part, node, given, *messages)` returns the node's own message."""


class _Visit(NamedTuple):
    node: int
    given: Any
    senders: list[int]
    leaves: bool
    """Whether its message goes beyond the task."""


class TreeRounds:
    """Only the nodes in a round's `given` take part in it. The parent of each must, too, or be the top."""

    def __init__(self, engine: Engine, nesting: Nesting) -> None:
        self._engine, self._top = engine, nesting.top
        self._parents, self._hosts = nesting.parents.tolist(), nesting.hosts.tolist()
        self._order = sorted(range(self._top), key=self._hosts.__getitem__)

    def climb(self, name: str, step: Step, given: Mapping[int, Any], brief: bool = False) -> list:
        """Each node gets its children's messages. Returns those for the top.

        `brief` work is mostly Python's, which threads cannot share.
        """
        tasks, children = self._tasks(given, brief), defaultdict(list)
        for node in tasks:
            children[self._parents[node]].append(node)
        visits = [_Visit(n, given[n], children[n], tasks[n] != tasks.get(self._parents[n])) for n in tasks]
        mail = self._run(name, step, visits, tasks, children[self._top], {})
        return [mail[node] for node in children[self._top]]

    def descend(self, name: str, step: Step, given: Mapping[int, Any], message: Any, brief: bool = False) -> dict:
        """Each node gets its parent's message, which from the top is `message`. Returns every node's."""
        tasks = self._tasks(given, brief)
        visits = [_Visit(node, given[node], [self._parents[node]], True) for node in reversed(tasks)]
        return self._run(name, step, visits, tasks, list(tasks), {self._top: message})

    def _tasks(self, nodes: Mapping[int, Any], brief: bool) -> dict[int, tuple[int, int]]:
        """For each node, children first: its host's group, and the node itself if it joins groups, else -1."""
        together = brief and not self._engine.remote
        groups = {index: 0 if together else k for k, group in enumerate(self._engine.groups) for index in group}
        tasks: dict[int, tuple[int, int]] = {}
        joining = set()
        for node in self._order:
            if node in nodes and self._hosts[node] in groups:
                group, parent = groups[self._hosts[node]], self._parents[node]
                tasks[node] = group, node if node in joining else -1
                if node in joining or groups.get(self._hosts[parent]) != group:
                    joining.add(parent)
        return tasks

    def _run(self, name: str, step: Step, visits: list[_Visit], tasks: dict, wanted: list[int], first: dict) -> dict:
        numbers = {task: k for k, task in enumerate(dict.fromkeys(tasks.values()))}
        hosted: list[dict[int, list[_Visit]]] = [{} for _ in numbers]
        after: list[set[int]] = [set() for _ in numbers]
        for visit in visits:
            k = numbers[tasks[visit.node]]
            hosted[k].setdefault(self._hosts[visit.node], []).append(visit)
            after[k].update(numbers[tasks[node]] for node in visit.senders if node in tasks)
        errands = [Errand(task[0], hosted[k], list(hosted[k]), sorted(after[k] - {k})) for task, k in numbers.items()]
        ends = sorted({numbers[tasks[node]] for node in wanted})
        return self._engine.sweep(name, _visit, errands, ends, step, first).get("mail", {}) if ends else {}


def _visit(part: Part, totals: Totals, step: Step, first: dict, mail: dict) -> None:
    """`first` is the top's message on the way down. On the way up a message has one reader, and is then freed."""
    mail |= first
    read = mail.get if first else mail.pop
    for node, given, senders, leaves in part.given:
        mail[node] = message = step(part, node, given, *map(read, senders))
        if leaves:
            totals.collect("mail", node, message)
