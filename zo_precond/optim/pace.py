"""How far to look and how far to move, from tr(ΣH), the loss's scale and its noise."""

import math
import warnings
from collections.abc import Sequence
from itertools import pairwise

from zo_precond.optim.engine.state import State

DEFAULT_LR = 0.12

# α="auto" aims at a second difference of this share of the loss, and this many times its noise.
_SHARE = 0.004
_NOISE_MULTIPLE = 4.0
# A large model's share is up to this. Over a short probe, the kinks of its many ReLUs swamp the
# second difference: tr(ΣH) then looks several times too large, and the step is as much too short.
_LARGE_MODEL_SHARE = 0.03
_TRACE_MEMORY = 7
# The step falls as 1 / (1 + travel / this). Travel is the decrease that steps have promised, in
# units of the loss. Where noisy batches keep undoing them the step falls as 1/√t, and the random
# part of the moves, which no later step takes back, almost stops growing.
_TRAVEL_SCALE = 1.5
# A new low of the smoothed loss takes back this many times as much travel, so that a task with much
# left to learn keeps its step. Lows count once a few batches have been averaged.
_PROGRESS_CREDIT = 6.0
_STEPS_BEFORE_CREDIT = 5
# Curvature is trusted as far as it would raise the loss by this share.
_TRUSTED_SHARE = 0.4
# Until steps keep their promises, a large model's move goes this part of that way. An odd batch has
# steep slopes, and later steps undo the random part of a long move only where weights are few.
_UNPROVEN_REACH = 1 / 4
_FEW_WEIGHTS = 1000
_BRAKE_RELEASE = 1.002
# Trust grows while the loss falls by these shares of what steps promise, and multiplies the step
# once it is past 1. Under noisy batches that takes a run of luck; on a fixed loss, a few steps.
_KEPT_PROMISE = (0.45, 1.1)
_TRUST_GROWTH = 1.25
_TRUST_RANGE = (0.4, 16.0)


def automatic_alpha(state: State, least: float, most: float, dim: int) -> float:
    share = _SHARE
    if not state.stepped:
        share = min(_LARGE_MODEL_SHARE, _SHARE * math.sqrt(max(1.0, dim / _FEW_WEIGHTS)))
    return max(least, _distance(state, _wanted_difference(state, share), most) * state.caution)


def _wanted_difference(state: State, share: float = _SHARE) -> float:
    return max(share * state.loss_scale, _NOISE_MULTIPLE * state.rounding)


def probe_limit(state: State, dim: int) -> float:
    """The largest probe of all `dim` weights at once, as a share of their size.

    A probe that wrecks a model leaves a loss made of steps as flat as one that is too small, so α
    would grow for ever. The larger the model, the less wrecks it: this is 4% at 10⁸ weights.
    """
    return min(1.0, 4 / dim**0.25) if state.stepped else 1.0


def _distance(state: State, difference: float, most: float) -> float:
    """The length of probe whose second difference is `difference`."""
    return min(most, math.sqrt(difference / state.trace)) if state.trace else most


def unseen_difference(state: State) -> float:
    """What a second difference of exactly zero counts as: the probe may have been too short."""
    return _SHARE * state.loss_scale / 20


def note_trace(state: State, sample: float) -> None:
    memory = min(state.trace_samples, _TRACE_MEMORY)
    state.trace = (memory * state.trace + abs(sample)) / (memory + 1)
    state.trace_samples += 1


def note_rounding(state: State, sample: float) -> None:
    """`sample` is a second difference over a distance too short for curvature to show."""
    state.rounding += (0.4 if state.rounding else 1.0) * (abs(sample) - state.rounding)


def note_steps(state: State, loss: float, probes: Sequence[float], most: float) -> bool:
    """Take tr(ΣH) from the probes themselves if the loss moves in steps, as accuracy does.

    There a second difference is often zero however far the probes went, and α would run away. This
    settles α where a probe climbs about one step. Returns whether the loss is of that kind here.
    """
    levels = sorted({loss, *probes})
    state.stepped = len(levels) <= len(probes)
    if len(levels) == 1:
        state.trace /= 2
    else:
        step = min(high - low for low, high in pairwise(levels))
        change = math.fsum(abs(probe - loss) for probe in probes) / len(probes)
        if len(levels) >= len(probes) or change > 2 * step:
            return False
        state.rounding = max(state.rounding, step / 3)
        note_trace(state, 2 * change / state.alpha**2)
    # Once α can grow no more, a smaller trace would only lengthen the moves.
    state.trace = max(state.trace, _wanted_difference(state) / max(most, state.alpha) ** 2)
    return True


def coefficients(
    state: State, slopes: Sequence[float], lr: float, least: float, most: float, dim: int
) -> list[float]:
    """slope / tr(ΣH) for each direction, damped by travel and the brake, and raised by trust.

    The move stays within the distance over which the curvature is trusted, which is between `least`
    and `most`. That alone limits it on a linear loss.
    """
    length = math.hypot(*slopes)
    if not length:
        return [0.0] * len(slopes)
    reach = max(least, _distance(state, _TRUSTED_SHARE * state.loss_scale, most))
    trust = max(1.0, state.trust)
    if not state.stepped:  # There a short move would change nothing.
        reach *= min(1.0, trust * max(_UNPROVEN_REACH, math.sqrt(_FEW_WEIGHTS / dim)))
    damping = state.brake / (1 + state.travel / _TRAVEL_SCALE)
    rate = damping / max(state.trace / trust, DEFAULT_LR * length / reach)
    state.promise = lr * rate * length * length
    state.travel += state.promise / state.largest_loss_scale
    return [rate * slope for slope in slopes]


def start_watching(state: State, loss: float) -> None:
    state.loss_scale = state.largest_loss_scale = abs(loss) or 1.0
    state.last_loss = state.smooth_loss = state.best_loss = loss


def note_loss(state: State, loss: float, spread: float) -> None:
    """Follow the loss's scale. `spread`, that of the probes, serves where it crosses zero."""
    state.loss_scale += 0.2 * (max(abs(loss), spread) - state.loss_scale)
    state.loss_scale = max(state.loss_scale, 1e-100)
    state.largest_loss_scale = max(state.largest_loss_scale, state.loss_scale)
    state.caution **= 0.9
    _compare_with_promise(state, state.last_loss - loss)
    _brake_if_rising(state, loss)
    _credit_progress(state)


def _credit_progress(state: State) -> None:
    if state.lowest_loss is None or state.age <= _STEPS_BEFORE_CREDIT:
        state.lowest_loss = state.smooth_loss
    elif (progress := state.lowest_loss - state.smooth_loss) > 0:
        credit = _PROGRESS_CREDIT * progress / state.largest_loss_scale
        state.travel = max(0.0, state.travel - credit)
        state.lowest_loss = state.smooth_loss


def _compare_with_promise(state: State, decrease: float) -> None:
    """On a quadratic, the best step keeps half of its promise, and a shorter one keeps more."""
    least, most = (share * state.promise for share in _KEPT_PROMISE)
    if least < decrease < most:
        trust = state.trust * _TRUST_GROWTH
    else:
        trust = state.trust / (_TRUST_GROWTH if 0 < decrease <= least else 2)
    state.trust = min(max(trust, _TRUST_RANGE[0]), _TRUST_RANGE[1])
    state.promise = 0.0


def _brake_if_rising(state: State, loss: float) -> None:
    """Halve the step when the smoothed loss climbs by more than batches explain."""
    surprise = loss - state.smooth_loss
    if state.age >= 5:  # One odd batch must not count as a climb.
        surprise = min(surprise, 3 * state.loss_noise)
    state.smooth_loss += max(0.1, 1 / (state.age + 1)) * surprise
    rise = state.smooth_loss - state.best_loss
    margin = max(state.loss_noise, 0.1 * abs(state.best_loss), 1e-3 * state.largest_loss_scale)
    if state.age < 10 or rise < 0:
        state.best_loss = state.smooth_loss
    elif rise > margin:
        warnings.warn(
            f"The loss has risen from {state.best_loss:.4g} to {state.smooth_loss:.4g} by step "
            f"{state.step}, so the step is halved. If this recurs, lower lr.",
            RuntimeWarning,
            stacklevel=7,
        )
        state.brake /= 2
        state.best_loss = state.smooth_loss = max(state.smooth_loss, loss)
    else:
        state.best_loss += 0.02 * rise  # A lucky run of batches must not stand for ever.
        state.brake = min(1.0, state.brake * _BRAKE_RELEASE)
    jump = abs(loss - state.last_loss)
    state.loss_noise += max(0.03, 1 / max(1, state.age)) * (jump - state.loss_noise)
    state.last_loss = loss
