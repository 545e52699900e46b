"""Ready models, in SI units. The defaults of each are known to work, and `twistjax init --model NAME` writes them."""

from twistjax._models.library.classic_twistcar import ClassicTwistcar, TorqueTwistcar
from twistjax._models.library.long_snake import Snake
from twistjax._models.library.sleigh import ChaplyginSleigh
from twistjax._models.library.snake import RollingSnake, SkiddingSnake
from twistjax._models.library.snakeboard import Snakeboard
from twistjax._models.library.swimmer import PurcellSwimmer

__all__ = [
    "ChaplyginSleigh",
    "ClassicTwistcar",
    "PurcellSwimmer",
    "RollingSnake",
    "SkiddingSnake",
    "Snake",
    "Snakeboard",
    "TorqueTwistcar",
]
