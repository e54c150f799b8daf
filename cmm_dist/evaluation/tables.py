"""An evaluation's report as text."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from cmm_dist.data.shards.overlap import overlap_note
from cmm_dist.tasks import kind_named

_DYNAMICS = {
    "residual": "residual",
    "equilibrium": "equilibrium",
    "movement": "movement",
    "jacobian_diagonal": "mean diag J",
    "singular_value": "largest sv",
    "cosine_squared": "cos^2",
}


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """Lines with the first column on the left. They are never cut, since they end up in logs."""
    from tabulate import tabulate

    sides = ["left"] + ["right"] * (len(header) - 1)
    yield from tabulate([header, *rows], (), "plain", disable_numparse=True, colalign=sides).split(
        "\n"
    )


def _fractions(score: Mapping[str, Any], keys: Sequence[str]) -> list[str]:
    shown = [(score[key], *score["intervals"][key]) for key in keys]
    return [f"{share:.1%} ({100 * low:.1f}-{100 * high:.1f})" for share, low, high in shown]


def describe_data(report: Mapping[str, Any]) -> Iterator[str]:
    """Which puzzles were scored, and whether some of them were trained on."""
    split = f"{report['split']} " if report["split"] else ""
    unit = "tasks" if "tasks" in report else "puzzles"
    skipped = f"; {report['skipped']:,} bad rows skipped" if report["skipped"] else ""
    yield f"{report[unit]:,} {split}{unit} from {report['source']}{skipped}"
    if report["overlap"]:
        yield overlap_note(report["overlap"], report["split"])


def report_lines(report: Mapping[str, Any], lines: Callable[..., Iterator[str]]) -> Iterator[str]:
    """What was scored and how, followed by the tables that `lines` makes of the report."""
    trained = f", trained on {report['trained_on']}" if report["trained_on"] else ""
    compiled = ", compiled" if report["compiled"] else ""
    yield f"model  {report['model']} ({report['parameters']:,} parameters{trained})"
    yield "data   " + "\n       ".join(describe_data(report))
    yield f"device {report['precision']} on {report['device']}{compiled}, {report['seconds']:.1f} s"
    yield from lines(report)


def accuracy_lines(report: Mapping[str, Any]) -> Iterator[str]:
    # A task may have its own name for the share of valid answers, which is then shown once.
    own_name = kind_named(report["task"]).valid_name
    keys = [key for key in report["intervals"] if key != "valid" or own_name == "valid"]
    scores, titles = report["scores"], [key.replace("_", " ") for key in keys]
    inflated = "; these scores may include training puzzles" * bool(report["overlap"])
    yield f"\nAccuracy, with 95% intervals{inflated}"
    yield from table(
        ["answer", *titles, "segments"],
        [[name, *_fractions(s, keys), f"{s['mean_segments']:.1f}"] for name, s in scores.items()],
    )
    yield ""
    for name, score in scores.items():
        yield f"{name:<8} {score['protocol']}"
    for by in ("rating", "size"):
        if rows := report.get(f"by_{by}"):
            yield f"\nBy {by} ({report['headline']})"
            yield from table(
                [by, *titles, "puzzles"],
                [[s[by], *_fractions(s, keys), f"{s['puzzles']:,}"] for s in rows],
            )
    if rows := report.get("dynamics"):
        yield f"\nDynamics of the first {rows[0]['puzzles']:,} puzzles, without noise"
        shares = [key for key in keys if key in rows[0] and key != "cell"]
        numbers = [key for key in _DYNAMICS if key in rows[0]]
        yield from table(
            ["segment", *(key.replace("_", " ") for key in shares)]
            + [_DYNAMICS[key] for key in numbers]
            + ["lost later"],
            [
                [str(row["segment"]), *(f"{row[key]:.1%}" for key in shares)]
                + [f"{row[key]:.3g}" for key in numbers]
                + [f"{row['lost_later']:.1%}"]
                for row in rows
            ],
        )
        if "separation" in rows[-1]:
            share = rows[-1]["separation"]
            yield f"\nA right answer's state moves less than a wrong one's in {share:.1%} of pairs"
        yield "\nOutcome after the last segment"
        medians = [key for key in ("residual", "spectral_radius") if key in report["outcomes"][0]]
        yield from table(
            [
                "outcome",
                "puzzles",
                "share",
                *(f"median {key.replace('_', ' ')}" for key in medians),
            ],
            [
                [row["outcome"], f"{row['puzzles']:,}", f"{row['share']:.1%}"]
                + [f"{row[key]:.3g}" for key in medians]
                for row in report["outcomes"]
            ],
        )


def scaling_lines(rows: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    settings = ("answer", "cycles", "segments", "restarts", "noise")
    yield from table(
        [*settings, "GFLOPs", "exact"],
        [
            [
                *(str(row[key]) for key in settings),
                f"{row['flops'] / 1e9:,.4g}",
                f"{row['exact']:.1%}",
            ]
            for row in rows
        ],
    )
