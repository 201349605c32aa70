"""`mcsim replay`."""

import argparse
import math
import pdb
import sys
import traceback
from pathlib import Path

import mcsim
from mcsim.engine.devices import cpu_first
from mcsim.model import McsimError
from mcsim.report.escaping import frame_as_csv
from mcsim.store.files import write_text
from mcsim.store.folder import RunFolder
from mcsim.study.handover.replaying import can_be_rebuilt, with_source
from mcsim.study.replays import Given, Replay, find_cell, replay_of


@cpu_first()
def replay(arguments: argparse.Namespace) -> int:
    """Redo one replication, or list those that failed."""
    if arguments.failed:
        failures = mcsim.failures(mcsim.load(arguments.folder, revision=arguments.revision))
        failures = failures.loc[:, (failures != "").any()]
        print(failures.to_string(index=False) if len(failures) else "No fit failed.")
        return 0
    from mcsim.cli.config.overrides import single_values

    folder = RunFolder(arguments.folder).revision(arguments.revision)
    manifest = folder.manifest()
    cell = find_cell(manifest, single_values(arguments.cell))

    def attempt(given: Given) -> Replay | None:
        which = arguments.replication, arguments.estimator, not arguments.no_jit, arguments.device
        try:
            return replay_of(manifest, cell, *which, given)
        except Exception as error:
            if isinstance(error, McsimError) and not arguments.pdb:
                raise
            traceback.print_exc()
            if isinstance(error, FileNotFoundError):
                print("If that is a data file of the study, name it with --data.", file=sys.stderr)
            if arguments.pdb:
                pdb.post_mortem(error.__traceback__)
            return None

    # The modules as they are now come first, since the user may be debugging them.
    if not manifest.runs or (arguments.revision is None and can_be_rebuilt(manifest, cell)):
        result = attempt(Given())
    else:
        result = with_source(folder, manifest, cell, arguments.data or (), attempt)
    if result:
        _show(result, arguments)
    return 0 if result else 1


def _show(result: Replay, arguments: argparse.Namespace) -> None:
    print(result.estimates().to_string(index=False, na_rep="", float_format="{:.10g}".format))
    for name, fit in result.fits.items():
        p_values = {f"p-value of {test}": p for test, p in fit.named("p_value").items()}
        for label, value in (p_values | fit.named("diagnostics")).items():
            if not (label.startswith("alternative_") and math.isnan(value)):  # there is no rival
                print(f"{name}: {label} = {value:.6g}")
    if arguments.export:
        write_text(Path(arguments.export), frame_as_csv(result.sample_frame()))
    if arguments.plot:
        mcsim.report.plots.save(mcsim.report.plots.fitted(result), arguments.plot)
