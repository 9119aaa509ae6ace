"""The default method's constants. Values are scaled to [0, 1], and lengths are in pixels."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    shrink: float = 0.6
    coarsest: int = 10
    thinnest: int = 8
    pyramid_blur: float = 0.5
    skip_levels: int = 0
    straight_below: int = 20
    node_spacing: float = 2.0
    dense_below: int = 300
    steps: int = 4
    fine_steps: int = 2
    iterations: int = 10
    longest_step: float = 0.8
    overshoot: float = 1.2
    kink: float = 0.002
    flat: float = 0.01
    pair_weight: float = 1.0
    sup_sharpness: float = 0.3
    relight: float = 0.8
    coarse_relight: float = 0.8
    relight_blur: float = 2.0
    system_blur: float = 0.55
    stiffness: float = 0.07
    bend_stiffness: float = 0.28
    stiffness_growth: float = 0.2
    anchor: float = 0.003
    bend_anchor: float = 0.0005
    doubt: float = 1.0
    heed_scale: float = 2.0
    lone_heed: float = 0.9
    heed_blur: float = 0.6
    lost_from: float = 0.25
    distrust_most: float = 0.6
    distrust_from: float = 0.65
    distrust_span: float = 0.4
    trust_blur: float = 2.6
    denoise: float = 0.7
    denoise_from: float = 0.2
    denoise_blur: float = 1.0
    smooth_scale: float = 1.5
    distrust_spread: float = 0.5


PRESETS = {"default": Settings(), "fast": Settings(shrink=0.5, skip_levels=1, steps=3, fine_steps=2, iterations=6, denoise=0)}
