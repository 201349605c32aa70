"""The commands and their flags."""

import argparse
import difflib
from typing import Any

_ROLES = {
    "free": "inputs chosen within the period",
    "state": "inputs fixed before the period",
    "proxy": "proxies for productivity; name one under --free too for gross output",
    "controls": "exogenous shifters of output",
    "categorical": "controls that get a dummy for each value; text and labelled codes do anyway",
    "instruments": "outside variables, such as input prices",
    "law-controls": "variables whose lag enters the law of motion, such as R&D",
    "wages": "for partially latent inputs: the wage of each input",
    "shifters": "for partially latent wages: variables that predict them",
}
_PLOTS = (
    "measure",
    "path",
    "density",
    "zipper",
    "nested_loop",
    "power",
    "confidence_set",
    "heatmap",
    "curve",
    "contours",
    "winner",
)


def parse(argv: list[str]) -> argparse.Namespace:
    """Parse a command line, in which flags and overrides may come in any order."""
    parser = argparse.ArgumentParser(
        prog="mcsim", description="Monte Carlo studies for econometricians."
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, handler: str, summary: str, example: str) -> argparse.ArgumentParser:
        own = commands.add_parser(
            name,
            help=summary,
            description=summary,
            epilog=f"example: mcsim {name} {example}".rstrip(),
        )
        own.set_defaults(handler=handler)
        return own

    listing = command("list", "listing:show", "list designs, estimators and experiments", "lp")
    listing.add_argument("name", nargs="?", help="show the settings of one of them")
    reproduce = command(
        "reproduce",
        "reproducing:reproduce",
        "set a paper's table beside our run of it",
        "bgps/table2",
    )
    reproduce.add_argument("name", help="a table (bgps/table2), a paper (hhs), all, or a YAML file")
    reproduce.add_argument(
        "--diagnose",
        action="store_true",
        help="also run the experiments that explain the numbers outside their tolerance",
    )
    run = command(
        "run", "running:run", "run an experiment", "-m experiment=hhs/baseline design.n=1000,2000"
    )
    run.add_argument("-m", "--multirun", action="store_true", help="sweep over listed values")
    example = "experiment=mine.yaml --vary n --between 10 500 --target 0.8"
    solve = command("solve", "solving:solve", "find the setting that reaches a target", example)
    _add_solve(solve)
    example = "experiment=mine.yaml --within rho=0,0.95 sd=0.1,2,log --measure coverage"
    worst = command("worst-case", "solving:worst_case", "find where a measure is worst", example)
    _add_worst_case(worst)
    for own in (reproduce, run, solve, worst):
        own.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="Hydra overrides")
    report = command("report", "reporting:report", "tabulate or plot a run", "DIR --format latex")
    _add_report(report)
    replay = command(
        "replay", "replaying:replay", "redo one replication of a run", "DIR --replication 17 n=1000"
    )
    _add_replay(replay)
    for own in (listing, reproduce, run, solve, worst, report, replay):
        own.add_argument(
            "--config-dir",
            "-cd",
            action="append",
            default=[],
            metavar="DIR",
            help="your own configs and modules",
        )
    history = command("history", "revisions:show", "list the revisions of a run folder", "DIR")
    prune = command("prune", "revisions:prune", "delete its earlier revisions", "DIR")
    example = "DIR --output study.zip --data wages.csv"
    pack = command("pack", "packages:pack", "write a replication package", example)
    summary = "run the code of such a package, and compare its results"
    _add_handover(history, prune, pack, command("verify", "packages:verify", summary, "study.zip"))
    for own in (report, replay, history, pack):
        own.add_argument("--revision", type=int, metavar="N", help="as `mcsim history` lists it")
    for own in (replay, pack):
        _add_list(own, "--data", "FILE", "the data files, or folders, that the study reads")
    example = (
        "firms.csv --estimator lp --id firm --time year --output y --free l --state k --proxy m"
    )
    _add_fit(fit := command("fit", "fitting:fit", "fit an estimator to a file", example))
    for own in (fit, replay):
        summary = "by default, only work that would take a CPU a minute goes to a GPU"
        own.add_argument("--device", choices=("auto", "cpu", "gpu"), default="auto", help=summary)
    command("doctor", "doctor:examine", "check this machine's cores, memory and GPUs", "")

    if argv and argv[0] in commands.choices:
        arguments = commands.choices[argv[0]].parse_intermixed_args(argv[1:])
        if argv[0] == "fit" and arguments.file is None:  # it may follow the list of estimators
            if len(arguments.estimator) < 2:
                commands.choices["fit"].error("the following arguments are required: FILE")
            arguments.file = arguments.estimator.pop()
        return arguments
    if argv and (close := difflib.get_close_matches(argv[0], commands.choices, n=1)):
        parser.error(f"unknown command {argv[0]!r}. Did you mean {close[0]}?")
    return parser.parse_args(argv)


class _Version(argparse.Action):
    """Looks the version up only when it is asked for, since that would slow every command."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        import importlib.metadata

        print(f"mcsim {importlib.metadata.version('mcsim')}")
        parser.exit()


def _add_list(parser: Any, flag: str, metavar: str, summary: str) -> None:
    """Add a flag that takes several values, and may be repeated."""
    parser.add_argument(flag, nargs="+", action="extend", metavar=metavar, help=summary)


def _add_handover(history: Any, prune: Any, pack: Any, verify: Any) -> None:
    for own in (history, prune, pack):
        own.add_argument("folder", metavar="DIR")
    summary = "delete only these; by default, all but the one that was run last"
    prune.add_argument("--revision", type=int, nargs="+", metavar="N", help=summary)
    pack.add_argument("--output", "-o", required=True, metavar="FILE", help="the zip file to write")
    pack.add_argument(
        "--exhibit",
        nargs=2,
        action="append",
        default=[],
        metavar=("FILE", "FLAGS"),
        help="a table or figure of your paper, and in quotes the flags of `mcsim report` for it",
    )
    verify.add_argument("package", metavar="FILE", help="the zip file, or the folder made from it")
    which = verify.add_mutually_exclusive_group()
    summary = "those of each cell to compute again (default: 10)"
    which.add_argument("--replications", type=int, default=10, metavar="N", help=summary)
    which.add_argument("--all", action="store_true", help="compute every replication again")


def _add_report(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folders", nargs="+", metavar="DIR", help="several are combined")
    parser.add_argument(
        "--format", choices=("text", "markdown", "latex", "tabular", "csv", "html"), default="text"
    )
    _add_list(parser, "--measures", "NAME", "variables of the summary, such as bias rmse coverage")
    _add_list(parser, "--rows", "NAME", "dimensions that go down the table")
    _add_list(parser, "--columns", "NAME", "dimensions that go across; `measure` is one")
    _add_list(parser, "--panels", "NAME", "dimensions that split the table into panels")
    _add_list(parser, "--select", "KEY=A,B", "keep these labels")
    parser.add_argument(
        "--plot", choices=_PLOTS, help="draw this into --output, in place of a table"
    )
    parser.add_argument(
        "--against", metavar="NAME", help="a plot's horizontal axis, or X,Y for a map"
    )
    parser.add_argument("--output", "-o", metavar="FILE", help="write here, not to standard output")
    parser.add_argument(
        "--tidy", choices=("draws", "summary"), help="write these as long CSV, in place of a table"
    )
    group = parser.add_argument_group("further measures, in place of the run's own settings")
    group.add_argument("--level", nargs="+", metavar="P", help="of intervals and tests")
    group.add_argument("--quantiles", nargs="+", metavar="P", help="of the estimates")
    _add_list(group, "--size-adjusted-at", "KEY=VALUE", "the cell where the null holds")
    _add_list(group, "--own-measure", "NAME=MODULE.FUNCTION", "f(estimate, truth)")
    wording = parser.add_argument_group("wording of the table")
    _add_list(wording, "--rename", "OLD=NEW", "new names of dimensions, measures and labels")
    _add_list(wording, "--math", "OLD=LATEX", "the same as mathematics, as in beta_l='\\beta_l'")
    wording.add_argument(
        "--digits", type=int, metavar="N", help="decimals, in place of automatic ones"
    )
    wording.add_argument("--no-mcse", action="store_true", help="leave out Monte Carlo errors")
    wording.add_argument("--mcse-beneath", action="store_true", help="give them their own line")
    wording.add_argument("--percent", action="store_true", help="coverage and rates in per cent")
    wording.add_argument("--caption", metavar="TEXT")
    wording.add_argument("--label", metavar="KEY", help="for LaTeX's \\label")
    wording.add_argument("--note", action="append", dest="notes", metavar="TEXT")


def _add_solve(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--vary", required=True, metavar="NAME", help="an integer or float setting")
    parser.add_argument("--between", required=True, nargs=2, type=float, metavar=("LOW", "HIGH"))
    parser.add_argument("--measure", default="rejection_rate", help="default: rejection_rate")
    parser.add_argument("--target", required=True, type=float, help="the value to reach")
    _add_choice(parser)


def _add_worst_case(parser: argparse.ArgumentParser) -> None:
    summary = "ranges, or values in brackets; by default the experiment's own space"
    _add_list(parser, "--within", "NAME=LOW,HIGH", summary)
    parser.add_argument("--measure", default="coverage", help="default: coverage")
    parser.add_argument("--worst", choices=("lowest", "highest", "largest"))
    parser.add_argument("--budget", type=int, metavar="N", help="the replications of the search")
    _add_choice(parser)


def _add_choice(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--parameter", metavar="NAME", help="needed if there are several")
    parser.add_argument(
        "--select",
        action="append",
        default=[],
        metavar="KEY=LABEL",
        help="the same for a test, an estimator or a level",
    )


def _add_replay(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR")
    parser.add_argument(
        "cell", nargs="*", metavar="KEY=VALUE", help="the cell, if the run has several"
    )
    which = parser.add_mutually_exclusive_group(required=True)
    which.add_argument("--replication", type=int, metavar="INDEX", help="counted from 0")
    which.add_argument("--failed", action="store_true", help="list the fits that failed")
    parser.add_argument("--estimator", metavar="NAME", help="fit only this one")
    parser.add_argument("--no-jit", action="store_true", help="run step by step, for print and pdb")
    parser.add_argument("--pdb", action="store_true", help="open the debugger at an exception")
    parser.add_argument("--export", metavar="FILE", help="write the sample as CSV")
    parser.add_argument("--plot", metavar="FILE", help="draw fitted against true functions")


def _add_fit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        nargs="?",
        metavar="FILE",
        help="text, Stata, SPSS, SAS, R, Parquet or xlsx; maybe compressed",
    )
    parser.add_argument(
        "--estimator",
        required=True,
        nargs="+",
        action="extend",
        metavar="[LABEL=]NAME",
        help="a name from `mcsim list`, or an import path; several go side by side",
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="[LABEL.]KEY=VALUE",
        help="a setting of the estimators that have it, or of one",
    )
    for flag, summary in {
        "--id": "the firm",
        "--time": "the period",
        "--investment": "investment",
        "--exit": "1 in a firm's last period before it leaves, or the year of its exit",
        "--market": "for partially latent inputs: the market",
        "--weights": "sampling weights",
        "--cluster": "groups of whole firms by which to cluster the errors",
        "--share": "the log of a flexible input's share of revenue, for gnr and for markups",
        "--share-of": "that input, unless the names tell or only one can be meant",
    }.items():
        parser.add_argument(flag, metavar="NAME", help=summary)
    parser.add_argument(
        "--output",
        metavar="NAME",
        help="output; without any role, a Python estimator gets the whole table",
    )
    for role, summary in _ROLES.items():
        _add_list(parser, f"--{role}", "NAME", summary)
    _add_list(parser, "--by", "NAME", "fit each group of rows apart")
    parser.add_argument(
        "--where", action="append", default=[], metavar="CONDITION", help="such as 'year >= 2010'"
    )
    parser.add_argument(
        "--log",
        action="store_true",
        help="output, inputs, proxies, investment and the share are levels",
    )
    parser.add_argument(
        "--period-dummies", action="store_true", help="add a control for each period"
    )
    parser.add_argument(
        "--time-step", type=float, metavar="N", help="the length of a period (default: detected)"
    )
    parser.add_argument("--seed", type=int, default=0, help="for bootstraps and sample splits")
    parser.add_argument(
        "--compile",
        action=argparse.BooleanOptionalAction,
        default="auto",
        help="compile the fit, or interpret it; by default only a large one is compiled",
    )
    parser.add_argument(
        "--format", choices=("text", "json", "markdown", "latex", "csv"), default="text"
    )
    parser.add_argument("--covariance", metavar="FILE", help="write that of the estimates as CSV")
    parser.add_argument(
        "--productivity", metavar="FILE", help="write it as CSV, a line an input row"
    )
    parser.add_argument(
        "--fitted", metavar="FILE", help="write all that is fitted by row, in the same way"
    )
    parser.add_argument(
        "--plot", metavar="FILE", help="draw the bias of technical change, for sieve_mle"
    )
    parser.add_argument(
        "--calibrate", metavar="FILE", help="write an experiment like this panel, as YAML"
    )
    totals = parser.add_argument_group(
        "aggregates by period; a FILE that ends in .txt, .md, .tex or .csv is a table, and one in "
        ".png, .pdf or .svg a figure"
    )
    _add_list(totals, "--aggregate", "FILE", "productivity, with Olley and Pakes' decomposition")
    _add_list(totals, "--markups", "FILE", "markups, plain and weighted")
    totals.add_argument("--aggregate-by", metavar="NAME", help="groups within each fit")
    totals.add_argument("--size", metavar="NAME", help="a column to weight by, in place of output")
    reading = parser.add_argument_group("reading the file")
    summary = "codes for a missing value, such as -999; `none` if there are none"
    _add_list(reading, "--missing", "[NAME=]VALUE", summary)
    reading.add_argument(
        "--zero-investment", type=float, metavar="VALUE", help="the code for no investment"
    )
    reading.add_argument(
        "--ids", choices=("numbers", "text"), help="whether 7 and 007 are one firm or two"
    )
    reading.add_argument(
        "--periods-per-year", type=int, metavar="N", help="for times such as 201902"
    )
    reading.add_argument(
        "--date-order", choices=("dmy", "mdy", "ymd"), help="if dates leave it open"
    )
    reading.add_argument("--encoding", help="such as cp1250 (default: detected)")
    reading.add_argument("--delimiter", help="such as ';', tab or space (default: detected)")
    reading.add_argument(
        "--decimal", choices=(".", ","), help="the decimal mark (default: detected)"
    )
    reading.add_argument(
        "--sheet", metavar="NAME", help="the sheet, the file in an archive, or the R data frame"
    )
