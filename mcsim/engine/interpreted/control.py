"""Rules for loops and branches. Unlike under `vmap`, a lane computes only what it needs."""

from collections.abc import Sequence

import numpy as np

from mcsim.engine.interpreted.routine import Routine, Rule, in_step, lanes_of, with_lanes

Array = np.ndarray


def _of_lanes(arrays: Sequence[Array], chosen: Array) -> list[Array]:
    return [x if len(x) == 1 else x[chosen] for x in arrays]


def _merged(parts: Sequence[tuple[Array, list[Array]]], lanes: int) -> list[Array]:
    """Whole values, from the numbers of some lanes and the values in those."""
    results = [np.empty((lanes, *x.shape[1:]), x.dtype) for x in parts[0][1]]
    for numbers, values in parts:
        for result, x in zip(results, values, strict=True):
            result[numbers] = x
    return results


def cond(index: Array, *operands: Array, branches: list[Routine]) -> list[Array]:
    """Each branch gets the lanes that choose it."""
    index = np.clip(index, 0, len(branches) - 1)
    if (index == index[0]).all():
        return branches[index[0]](*operands)
    parts = []
    for number in np.unique(index):
        chosen = np.flatnonzero(index == number)
        parts.append((chosen, branches[number](*_of_lanes(operands, chosen))))
    return _merged(parts, len(index))


def while_loop(
    *operands: Array, test: Routine, body: Routine, cond_nconsts: int, body_nconsts: int
) -> list[Array]:
    """A lane leaves the batch when its loop ends."""
    count, lanes = cond_nconsts + body_nconsts, lanes_of(operands)
    constants, state = list(operands[:count]), list(operands[count:])
    numbers, ended = np.arange(lanes), []
    while (going := test(*constants[:cond_nconsts], *state)[0]).any():
        active: Array = np.logical_or.reduce(going.reshape(len(going), -1), axis=1)
        if not active.all():
            ended.append((numbers[~active], _of_lanes(state, ~active)))
            constants, state = _of_lanes(constants, active), _of_lanes(state, active)
            numbers, going = numbers[active], going[active]
        following = body(*constants[cond_nconsts:], *state)
        if not going.all():  # under the user's own vmap, the test has further axes
            following = [
                np.where(np.expand_dims(going, tuple(range(going.ndim, new.ndim))), new, old)
                for new, old in zip(following, state, strict=True)
            ]
        state = following
    return _merged([*ended, (numbers, state)], lanes) if ended else state


def scan(
    *operands: Array, body: Routine, constants: int, carried: int, length: int, reverse: bool
) -> list[Array]:
    """The last state, and then what each turn has given."""
    state, scanned = (
        list(operands[constants : constants + carried]),
        operands[constants + carried :],
    )
    turns = []
    for turn in reversed(range(length)) if reverse else range(length):
        results = body(*operands[:constants], *state, *(x[:, turn] for x in scanned))
        state = results[:carried]
        turns.append(results[carried:])
    by_result = zip(*(turns[::-1] if reverse else turns), strict=True)
    return [*state, *(np.stack(in_step(each), axis=1) for each in by_result)]


def lane_by_lane(*operands: Array, function: Rule) -> list[Array]:
    """Call a function that takes no lanes on each of them."""
    lanes = lanes_of(operands)
    arrays = [with_lanes(x, lanes) for x in operands]
    each = [function(*(x[lane] for x in arrays)) for lane in range(lanes)]
    return [np.stack(results) for results in zip(*each, strict=True)]
