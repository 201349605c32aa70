from . import plots as plots
from .tables.formats import Table as Table
from .tables.performance import table as table
from .wording import Math as Math
