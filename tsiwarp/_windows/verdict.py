"""Turn a window's scores into decisions and into warnings that a user can act on."""

from math import isnan

from tsiwarp._windows.survey import Scores

UNALIGNED = 0.3  # share of the change that motion leaves unexplained; clean shocks stay under half of it
VISIBLE = 0.025  # erratic mismatch, over the contrast, below which sensor noise is the likely cause
GROSS = 0.25  # mismatch, over the contrast, of frames that show different things
SUDDEN = 3.0  # how many times its neighbours' mismatch that of a cut is
FOLDED = 0.03  # share of the picture's edges


def is_cut(scores: Scores) -> bool:
    """Whether the interval's frames show different scenes, unlike the frames around them."""
    around = [value for value in (scores.before, scores.after) if not isnan(value)]
    sudden = scores.mismatch > SUDDEN * max(around) if around else scores.mismatch > 2 * GROSS
    return sudden and scores.erratic > GROSS and scores.unexplained > UNALIGNED


def strangers(scores: Scores, left: int) -> list[int]:
    """The window's outer frames that lie beyond a cut."""
    sides = [(left - 1, scores.before), (left + 2, scores.after)]
    return [k for k, mismatch in sides if mismatch > max(GROSS, SUDDEN * scores.mismatch)]


def doubts(scores: Scores, where: str) -> list[str]:
    if is_cut(scores):
        return [
            f"The frames {where} do not align: this looks like a scene cut or a change of colour scale. "
            "No frame between them can be trusted. Split the sequence there, or export it with one fixed scale."
        ]
    if scores.unexplained > UNALIGNED and scores.erratic > VISIBLE:
        return [
            f"The frames {where} do not align: motion explains only {max(0, 1 - scores.unexplained):.0%} of their "
            "change, so the result is little better than a plain blend. The motion may be sampled too slowly, "
            "or the scale or the lighting may change. Record frames more often, with one fixed scale."
        ]
    if scores.folded > FOLDED:
        return [
            f"The transform {where} folds over {scores.folded:.0%} of the picture's edges, where fronts may "
            "collide or cross. Check the error map there, and add a frame in between if you can."
        ]
    return []
