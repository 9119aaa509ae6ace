"""The default method's constants. Values are scaled to [0, 1], and lengths are in pixels."""

from dataclasses import dataclass
from math import prod


@dataclass(frozen=True)
class Settings:
    # The pyramid
    shrink: float = 0.6  # from level to level; at a half, thin fronts lose their partners
    coarsest: int = 6  # longest side at which it ends; this finds moves of a third of the picture
    thinnest: int = 16  # a short axis waits here for the long one, or its fronts merge too early
    pyramid_blur: float = 0.5  # against aliasing, in pixels of the coarser level
    skip_levels: int = 0  # finest levels that are not fitted; they cost the most
    channel_share: float = 0.86  # of the change between frames, that the fitted principal channels hold

    # The fields
    node_spacing: float = 2.0  # a node on every pixel is no more accurate
    wide_above: int = 1000  # side of a picture from which its nodes are twice as far apart
    dense_below: int = 300  # except on levels with this few pixels
    straight_below: int = 20  # up to this long a side, paths are straight, or they find wrong partners
    stiffness: float = 0.07  # of the speed; less follows noise, and more drags a front with its neighbour
    bend_stiffness: float = 0.28  # of the bend, which only the outer frames determine
    stiffness_growth: float = 0.2  # exponent by which coarse levels are stiffer
    anchor: float = 0.003  # on moves over the picture's size; nothing else stops a slide along a front
    bend_anchor: float = 0.0005  # straightens paths where the frames say nothing

    # The training error
    kink: float = 0.001  # residuals below this count as in least squares
    flat: float = 0.005  # slopes below this gain no extra weight
    noise_kink: float = 1.2  # `kink` grows by this many mean residuals, so noise is averaged, not fitted
    noise_flat: float = 3.0  # and `flat` by this many
    relight: float = (
        0.75  # share of the local mean that may change; with all of it, flat steps lose their pull
    )
    relight_blur: float = 2.0  # width of that mean
    equalise: bool = False  # whether the aligned frames are given one mean and one contrast
    sup_sharpness: float = 0.3  # of the softmax over training frames; a hard sup chases a collision

    # Gauss-Newton
    steps: int = 4  # on each small level
    fine_steps: int = 2  # on the finest, and one more on each large level above it
    large_above: int = 4096  # pixels from which a level counts as large
    settled: float = 0.05  # a step this short ends a level; further ones gain nothing
    iterations: int = 10  # of conjugate gradients in a step; more change nothing
    longest_step: float = 0.8  # the linearisation holds for about a pixel
    overshoot: float = 1.2  # reweighted steps fall short
    system_blur: float = 0.62  # in nodes; neighbours share evidence, so a front moves as a whole
    faded: float = 0.5  # share of the contrast below which a level does not show the picture
    restart: float = 1.5  # a start from rest wins if its error is below this many times the other's

    # The blend
    bend_damping: float = 1.3  # of bends that are large beside the speed, as from a trembling camera
    least_gain: float = 0.013  # share of the error that a choice at every point must remove, to be made
    neighbours: bool = True  # whether they are sampled too, or only train
    waves: bool = True  # whether those that cross are looked for
    denoise: bool = True  # whether the finest detail may be left out where the frames do not share it

    def is_wide(self, sides: tuple[float, ...]) -> bool:
        return len(sides) > 1 and prod(sides) > 0.5 * self.wide_above ** len(sides)


PRESETS = {
    "default": Settings(),
    "fast": Settings(
        shrink=0.5,
        coarsest=10,
        skip_levels=1,
        steps=3,
        fine_steps=1,
        iterations=7,
        settled=0.1,
        longest_step=1.0,
        restart=0,
        least_gain=0.06,
        neighbours=False,
        waves=False,
        denoise=False,
    ),
}
