"""The states of a multistate study, and the moves between them."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mcmc_engine.errors import listed, suggestion
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Integers, Labels, Mask, Vector
from mcmc_engine.parts.captures.rates import RateRows
from mcmc_engine.parts.symmetries import Symmetry
from mcmc_engine.surveys.histories import Histories

_MOST_STATES = 30
_MOST_ROUNDS = 12  # that the search for modes tries
_USUAL_MOVE = 2.0  # the log odds against staying of a move that most animals make
_ARROW = re.compile(r"\s*(?:→|->|>| to )\s*")


@dataclass
class StateSpace:
    names: list[str]  # none if the study has one state
    unobservable: list[str]
    moves: Integers  # (moves, 2): the pairs of states that are not ruled out, in order

    @classmethod
    def read(cls, study: Study) -> "StateSpace":
        options = study.config.options
        names = [str(name) for name in options.states or ()]
        if not names:
            for key in ("unobservable", "impossible_moves"):
                if getattr(options, key):
                    raise study.error(
                        f"options.{key}", "this needs options.states. List all the states there."
                    )
            return cls([], [], np.zeros((0, 2), np.int64))
        if not 1 <= len(set(names)) == len(names) <= _MOST_STATES or {"", "0", "."} & set(names):
            message = f"give up to {_MOST_STATES} distinct states, as in [A, B, C]. None may be 0 or a dot."
            raise study.error("options.states", message)

        def place(name: str, key: str) -> int:
            if name not in names:
                raise study.error(f"options.{key}", f'there is no state "{name}". {suggestion(name, names)}')
            return names.index(name)

        hidden = {place(str(name), "unobservable") for name in options.unobservable}
        if len(hidden) == len(names):
            raise study.error("options.unobservable", "animals must be seen in some state. Remove one.")
        allowed = ~np.eye(len(names), dtype=bool)
        for move in options.impossible_moves:
            ends = _ARROW.split(move.strip())
            if len(ends) != 2 or ends[0] == ends[1]:
                message = f'"{move}" is not a move from one state to another. Write it like A->B.'
                raise study.error("options.impossible_moves", message)
            allowed[place(ends[0], "impossible_moves"), place(ends[1], "impossible_moves")] = False
        return cls(names, [names[k] for k in sorted(hidden)], np.argwhere(allowed))

    @property
    def size(self) -> int:
        return max(len(self.names), 1)

    @property
    def is_observable(self) -> Mask:
        return np.array([name not in self.unobservable for name in self.names] or [True])

    @property
    def has_choices(self) -> bool:
        """Whether some state can be left in more than one way."""
        return bool(np.bincount(self.moves[:, 0]).max(initial=0) > 1)

    def quantity_of(self, rate: str) -> str:
        """Where there are choices, a move's predictor is the log of its odds against staying."""
        return "transition_odds" if rate == "transition" and self.has_choices else rate

    def levels(self) -> dict[str, list[str]]:
        """Of each factor that formulas see, in the order of the states."""
        moves = [f"{self.names[a]}→{self.names[b]}" for a, b in self.moves]
        return {"state": self.names, "to": self.names, "move": moves} if self.names else {}

    def state_columns(self) -> dict[str, Labels | Vector]:
        return {"state": Labels(self.names, np.arange(self.size))} if self.names else {}

    def move_columns(self) -> dict[str, Labels | Vector]:
        return {
            "state": Labels(self.names, self.moves[:, 0]),
            "to": Labels(self.names, self.moves[:, 1]),
            "move": Labels(self.levels()["move"], np.arange(len(self.moves))),
        }

    def rounds(self, transition: RateRows) -> Iterator[Symmetry]:
        """Transitions under which most animals go round a few states, and the rest stay.

        Between captures that lie periods apart, going round looks like staying, which makes local maxima.
        """
        allowed, rate = {tuple(move) for move in self.moves.tolist()}, transition.rate
        cycles = (
            set(itertools.pairwise((*cycle, cycle[0])))
            for length in range(2, min(self.size, 3) + 1)
            for cycle in itertools.permutations(range(self.size), length)
            if cycle[0] == min(cycle)
        )
        for cycle in itertools.islice(filter(allowed.issuperset, cycles), _MOST_ROUNDS):
            logits = np.zeros(rate.design.frame.size + 1)
            logits[transition.rows] = [
                _USUAL_MOVE if (a, b) in cycle else -_USUAL_MOVE for a, b in self.moves
            ]
            coefficients = np.linalg.lstsq(rate.design.matrix, logits[:-1] - rate.design.offset)[0]
            yield {rate.coefficients.name: coefficients.astype(float)}

    def refuse_impossible(self, histories: Histories) -> None:
        """Raise if no run of possible moves joins two captures of an animal."""
        step = np.eye(self.size, dtype=bool)
        step[*self.moves.T] = True
        reach = [np.eye(self.size, dtype=bool)]
        for _ in range(self.size):
            reach.append(reach[-1] @ step)
        record, period = np.nonzero(histories.seen_in)
        state, steps = histories.state_in[record, period], np.diff(period).clip(0, self.size)
        bad = np.flatnonzero((np.diff(record) == 0) & ~np.array(reach)[steps, state[:-1], state[1:]])
        if bad.size:
            moves = dict.fromkeys(f"{self.names[state[i]]} to {self.names[state[i + 1]]}" for i in bad)
            raise histories.table.error(
                histories.rows[record[bad]],
                None,
                f"this animal goes from {listed(moves)}, which options.impossible_moves rules out. Correct "
                "the history, or allow the move.",
            )
