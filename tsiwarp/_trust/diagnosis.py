"""Turn a window's scores into decisions and into warnings that a user can act on."""

from math import isnan

from tsiwarp._trust.alignment import Scores

UNALIGNED = 0.3  # share of the change that motion leaves unexplained; clean shocks stay under half of it
MISPLACED = 0.35  # the same for fine structure
VISIBLE = 0.015  # erratic mismatch, over the contrast, below which sensor noise is the likely cause
GROSS = 0.25  # mismatch, over the contrast, of frames that show different things
SUDDEN = 3.0  # how many times its neighbours' mismatch that of a cut is
UNLIKE = 0.01  # lack of correlation beyond which shapes differ, and not only values
UNRELATED = 0.15  # and beyond which the frames show different things
CHANCE = 0.1  # erratic mismatch; unrelated textures of any size leave more
AMBIGUOUS = 0.2  # disagreement between candidates, over the contrast
FOLDED = 0.03  # share of the picture's edges
HELD = "The nearer frame is held across the cut."


def is_gross(scores: Scores) -> bool:
    return scores.mismatch > GROSS and scores.unexplained > UNALIGNED


def is_cut(scores: Scores) -> bool:
    """Whether the interval's frames show different scenes, unlike the frames around them."""
    around = [value for value in (scores.before, scores.after) if not isnan(value)]
    sudden = (
        scores.mismatch > SUDDEN * max(around)
        if around
        else scores.unlike > UNRELATED and scores.mismatch > 2 * GROSS
    )
    return is_gross(scores) and sudden and scores.erratic > GROSS / 2


def lost(scores: Scores) -> float:
    """From 0 to 1, how surely nothing aligns, so that whatever was fitted is chance."""
    evidence = min(
        scores.mismatch / (2 * GROSS),
        scores.unexplained / UNALIGNED,
        scores.erratic / CHANCE,
        scores.unlike / UNRELATED,
    )
    return min(max(5 * (evidence - 0.9), 0), 1)


def beyond_cut(scores: Scores, left: int) -> list[int]:
    """The window's outer frames that lie beyond a cut."""
    sides = [(left - 1, scores.before), (left + 2, scores.after)]
    return [k for k, mismatch in sides if mismatch > max(GROSS, SUDDEN * scores.mismatch)]


def without_cuts(scores: Scores) -> Scores:
    before, after = (side if isnan(side) else scores.mismatch for side in (scores.before, scores.after))
    return scores._replace(before=before, after=after)


def warnings_for(scores: Scores, where: str) -> list[str]:
    if is_cut(scores):
        return [
            f"The frames {where} do not align: this looks like a scene cut or a change of colour scale. "
            "No frame between them can be trusted. Split the sequence there, "
            "or export it with one fixed scale."
        ]
    found = []
    reshaped = scores.misplaced > MISPLACED and scores.unlike > UNLIKE and scores.erratic > VISIBLE
    wild = scores.erratic > GROSS / 2 and (scores.unexplained > UNALIGNED or scores.unlike > UNRELATED / 2)
    if wild or (reshaped and (scores.unexplained > UNALIGNED or scores.unlike > 3 * UNRELATED)):
        found.append(
            f"The frames {where} do not align: motion explains only {max(0, 1 - scores.unexplained):.0%} of "
            "their "
            "change, so the result may be little better than a plain blend. The motion may be sampled too "
            "slowly, or the scale or the lighting may change. Record frames more often, with one fixed scale."
        )
    elif scores.ambiguous > AMBIGUOUS:
        found.append(
            f"The motion {where} is ambiguous: different motions explain the frames about equally well, and "
            "disagree in between, as when a repeating pattern moves by half its period. Check the error map, "
            "and record frames more often."
        )
    if scores.folded > FOLDED:
        found.append(
            f"The transform {where} folds over {scores.folded:.0%} of the picture's edges, where fronts may "
            "collide or cross. Check the error map there, and add a frame in between if you can."
        )
    return found
