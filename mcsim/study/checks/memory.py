"""Whether a study's draws fit in memory, asked before they are computed."""

from mcsim import _memory
from mcsim.model import SettingError
from mcsim.store import cube
from mcsim.store.manifest import Manifest
from mcsim.store.rows import RowStore
from mcsim.study.options import Options

_SPARE = 300 * 2**20  # for compiling, or for one worker


def most_replications(
    manifest: Manifest, options: Options, early: RowStore | None = None, held: int = 0
) -> int:
    """The replications that fit in memory. Raises if those are fewer than the study must have.

    Args:
        early: The first fits of Python estimators, which show how wide their rows are.
        held: The bytes of the rows that are in memory already.
    """
    each = cube.peak_bytes(cube.sizes(manifest, early))
    least = (
        min(options.until.minimum, options.replications) if options.until else options.replications
    )
    free = _memory.room()[0] + held
    # A small study is not refused for the sake of the spare room alone.
    most = max(free - _SPARE, free // 4) // each
    if most < least:
        short = _memory.shortage(each * least + _SPARE - held) or "more memory than is free"
        remedy = "Use fewer cells, or" if len(manifest.cells) > 1 else "Use"
        raise SettingError(
            f"With {least:,} replications the draws need {short}. {remedy} at most "
            f"{int(float(f'{0.9 * most:.2g}')):,} replications."
        )
    return min(most, options.replications)
