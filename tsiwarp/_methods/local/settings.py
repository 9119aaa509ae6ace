"""The default method's constants. Values are scaled to [0, 1], and lengths are in pixels."""

from dataclasses import dataclass, replace
from math import inf


@dataclass(frozen=True)
class Settings:
    # The pyramid
    shrink: float = 0.6  # from level to level; at a half, thin fronts lose their partners
    coarsest: int = 6  # longest side at which it ends; this finds moves of a third of the picture
    thinnest: int = 16  # a short axis waits here for the long one, or its fronts merge too early
    pyramid_blur: float = 0.5  # against aliasing, in pixels of the coarser level
    skip_levels: int = 0  # finest levels that are not fitted; they cost the most

    # The fields
    node_spacing: float = 2.0  # a node on every pixel is no more accurate
    dense_below: int = 300  # except on levels with this few pixels
    straight_below: int = 20  # up to this long a side, paths are straight, or they find wrong partners
    stiffness: float = 0.07  # of the speed; less follows noise, and more drags a front with its neighbour
    bend_stiffness: float = 0.28  # of the bend, which only the outer frames determine
    stiffness_growth: float = 0.2  # exponent by which coarse levels are stiffer
    anchor: float = 0.003  # on moves over the picture's size; nothing else stops a slide along a front
    bend_anchor: float = 0.0005  # straightens paths where the frames say nothing

    # The training error
    kink: float = 0.001  # residuals below this count as in least squares
    flat: float = 0.01  # slopes below this gain no extra weight
    noise_kink: float = 2.0  # `kink` grows by this many mean residuals, so noise is averaged, not fitted
    noise_flat: float = 3.0  # and `flat` by this many
    relight: float = (
        0.8  # share of the local mean that may change; with all of it, flat steps lose their pull
    )
    relight_blur: float = 2.0  # width of that mean
    equalise: bool = False  # whether the aligned frames are given one mean and one contrast
    sup_sharpness: float = 0.3  # of the softmax over training frames; a hard sup chases a collision

    # Gauss-Newton
    steps: int = 4  # on each small level
    fine_steps: int = 2  # on the finest, and one more on each large level above it
    large_above: int = 4096  # pixels from which a level counts as large
    hurried_above: float = inf  # and from which it gets one step less
    iterations: int = 10  # of conjugate gradients in a step; more change nothing
    longest_step: float = 0.8  # the linearisation holds for about a pixel
    overshoot: float = 1.2  # reweighted steps fall short
    system_blur: float = 0.55  # in nodes; neighbours share evidence, so a front moves as a whole

    # The blend
    bend_damping: float = 1.3  # of bends that are large beside the speed, as from a trembling camera
    neighbour_scale: float = 2.0  # a neighbour that strays by this many mismatches has half its weight
    neighbour_most: float = (
        0.9  # the greatest weight of one neighbour; with 0, neighbours only train and are not sampled
    )
    neighbour_fade: float = 2.5  # times the unexplained share; neighbours add noise where little aligns
    neighbour_blur: float = 0.6  # in patches
    plain_from: float = 0.65  # unexplained share of a patch's change at which a plain blend sets in
    plain_span: float = 0.4  # and over which it grows to `plain_most`
    plain_most: float = 0.6  # a poor alignment still holds some truth
    plain_spread: float = 0.5  # weight of the whole window's unexplained share in each patch's
    plain_blur: float = 2.6  # in patches; less leaves seams
    polynomial_scale: float = 1.5  # how readily the polynomial in time takes over; more brings ghosts
    in_place: bool = False  # whether `in_place` gives the plain blend and these two weights
    denoise: float = 0.7  # the most by which unshared detail is softened; 0 also saves measuring it
    denoise_from: float = 0.2  # unshared part of the detail that resampling alone explains
    denoise_blur: float = 1.0  # size of that detail

    def on_mesh(self) -> "Settings":
        """A solver's output has no noise and no lighting, and its graph coarsens by a half at a time."""
        shrink = self.shrink if self.skip_levels else 0.71
        return replace(
            self,
            shrink=shrink,
            pyramid_blur=0.6,
            system_blur=0.67,
            relight=0.3,
            denoise=0,
            in_place=True,
            hurried_above=30_000,
        )


PRESETS = {
    "default": Settings(),
    "fast": Settings(
        shrink=0.5,
        coarsest=10,
        skip_levels=1,
        steps=3,
        fine_steps=1,
        iterations=7,
        longest_step=1.0,
        neighbour_most=0,
        denoise=0,
    ),
}
