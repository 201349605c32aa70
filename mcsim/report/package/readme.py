"""A package's README, in the order of the template that the AEA's data editor asks for."""

import shlex
from collections.abc import Mapping, Sequence

import jinja2

from mcsim.report import escaping
from mcsim.report.history import duration, size
from mcsim.report.package.contents import CODE
from mcsim.store.manifest import Manifest, RunRecord


def readme(
    manifest: Manifest,
    record: RunRecord,
    title: str,
    data: Sequence[str],
    exhibits: Mapping[str, str],
    wheel: str | None,
    draws_bytes: int,
) -> str:
    """The text. `record` and `data` have their places in the package's code."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("mcsim.report.package", "."),
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters |= {"text": escaping.markdown, "duration": duration, "size": size}
    counts = sorted({cell.replications for cell in manifest.cells})
    return templates.get_template("readme.md.jinja").render(
        title=title or record.out,
        attributes=manifest.attributes,
        record=record,
        estimators=manifest.estimators,
        cells=f"{len(manifest.cells):,}",
        replications=" to ".join(dict.fromkeys(f"{x:,}" for x in (counts[0], counts[-1]))),
        seeds=list(dict.fromkeys(series.seed for series in manifest.series.values())),
        seconds=sum(run.seconds for run in manifest.runs),
        earlier_seconds=manifest.earlier_seconds,
        has_lost_run=not all(run.seconds for run in manifest.runs),
        computed=f"{sum(run.fits for run in manifest.runs):,}",
        fits=f"{sum(map(len, manifest.wanted().values())):,}",
        peak_bytes=max(run.peak_bytes for run in manifest.runs),
        draws_bytes=draws_bytes,
        data=[f"{CODE}/{name}" for name in data],
        sources=[f"{CODE}/{name}" for name in record.sources],
        directory=shlex.quote(f"{CODE}/{record.directory}".removesuffix("/.")),
        command=_command(record),
        exhibits=exhibits,
        wheel=wheel,
    )


def _command(record: RunRecord) -> str:
    found_anyway = [record.directory]
    if record.script and record.command[1] != "-m":
        found_anyway = [record.script.rpartition("/")[0] or "."]
    up = "../" * (0 if record.directory == "." else len(record.directory.split("/")))
    others = [up + root for root in record.roots if root not in found_anyway]
    setting = [f"PYTHONPATH={shlex.quote(':'.join(others))}"] if others and record.command else []
    return " ".join([*setting, *map(shlex.quote, record.command)])
