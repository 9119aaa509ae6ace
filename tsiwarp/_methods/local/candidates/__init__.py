"""The candidates for the blend. To add one, list its class here, and train the chooser again."""

from tsiwarp._methods.local.candidates.along_trajectories import AlongTrajectories
from tsiwarp._methods.local.candidates.candidate import Candidate
from tsiwarp._methods.local.candidates.cells import Cells
from tsiwarp._methods.local.candidates.denoised import Denoised
from tsiwarp._methods.local.candidates.exponential import Exponential
from tsiwarp._methods.local.candidates.fixed_pattern import FixedPattern
from tsiwarp._methods.local.candidates.in_place import InPlace
from tsiwarp._methods.local.candidates.median import Median
from tsiwarp._methods.local.candidates.polynomial import Polynomial
from tsiwarp._methods.local.candidates.waves import Waves

DEFAULT = AlongTrajectories  # its first variant stands wherever no choice is made
CANDIDATES: tuple[type[Candidate], ...] = (
    DEFAULT,
    InPlace,
    Exponential,
    Polynomial,
    Median,
    Denoised,
    FixedPattern,
    Cells,
    Waves,
)
