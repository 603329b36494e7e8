"""Goodput, the data rate of the blocks that arrive, for results that note their link's rates."""

from .result import Result

# The entry of `Result.notes` with each user's bit/s/Hz if no block is lost.
NOTE = "peak_goodput"
# A counter of one user is named by this and the user's number, from 1.
USER = "user "
LABEL = "Goodput [bit/s/Hz]"


def user_curves(result: Result, name: str) -> list[str]:
    """The curves of each user of the receiver `name`, if it has them."""
    owners = result._owners().items()
    return [
        curve for curve, (owner, counter) in owners if owner == name and counter.startswith(USER)
    ]


def curve(result: Result, name: str) -> dict[float, float]:
    """The goodput in bit/s/Hz at each point of a curve. Empty if the counts do not tell it."""
    if NOTE not in result.notes:
        return {}
    peaks, curves, counter = result.notes[NOTE], result.curves, result._owners()[name][1]
    if users := user_curves(result, name):  # their blocks may differ in size
        each = [curve(result, user) for user in users]
        return {x: sum(own[x] for own in each) for x in curves[name]}
    is_user = counter.startswith(USER)
    if not is_user and len(set(peaks)) > 1:  # an earlier pass, which is not counted by user
        return {}
    peak = peaks[int(counter.removeprefix(USER)) - 1] if is_user else sum(peaks)
    return {x: peak * (1 - counts.bler) for x, counts in curves[name].items()}
