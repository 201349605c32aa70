"""`mcsim pack` and `mcsim verify`."""

import argparse
import sys
from pathlib import Path

from mcsim import cli
from mcsim.engine.devices import cpu_first
from mcsim.model.settings.coercion import Count, coerce
from mcsim.report.package import packing, verifying
from mcsim.store.folder import RunFolder

_MOST_LISTED = 10


@cpu_first()
def pack(arguments: argparse.Namespace) -> None:
    """Write a replication package, and list its files."""
    folder = RunFolder(arguments.folder).revision(arguments.revision)
    names = packing.pack(
        folder, Path(arguments.output), arguments.data or (), arguments.exhibit, cli.main
    )
    print(f"{arguments.output} has these files. `mcsim verify` checks it.", *names, sep="\n  ")


@cpu_first()
def verify(arguments: argparse.Namespace) -> int:
    """Check a package. The exit code is 1 unless all agrees."""
    count = None if arguments.all else coerce("--replications", arguments.replications, Count)
    print(f"This runs the code in {arguments.package}, with your permissions.", file=sys.stderr)
    agrees = True
    for subject, differences in verifying.verify(Path(arguments.package), count, cli.main):
        print(f"Compared {subject}: {'DIFFERENT' if differences else 'they agree'}.", flush=True)
        for line in differences[:_MOST_LISTED]:
            print(f"  {line}")
        if others := differences[_MOST_LISTED:]:
            print(f"  and {len(others):,} more")
        agrees = agrees and not differences
    print("The package is verified." if agrees else "The package is NOT verified.")
    return 0 if agrees else 1
