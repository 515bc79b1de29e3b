from .loading import parse_mod as parse_mod
from .loading import read_mod as read_mod
from .locations import ModFileError as ModFileError
from .model import DSGE as DSGE
from .solution import Solution as Solution
