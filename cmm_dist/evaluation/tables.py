"""An evaluation's report as text."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from cmm_dist.tasks import kind_named

_DYNAMICS = {
    "residual": "residual",
    "movement": "movement",
    "jacobian_diagonal": "mean diag J",
    "singular_value": "largest sv",
    "cosine_squared": "cos^2",
}


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """Never cut to the terminal's width: these lines end up in logs."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    for first, *others in (header, *rows):
        cells = [text.rjust(width) for text, width in zip(others, widths[1:], strict=True)]
        yield "  ".join([first.ljust(widths[0]), *cells])


def _fractions(score: Mapping[str, Any], keys: Sequence[str]) -> list[str]:
    shown = [(score[key], *score["intervals"][key]) for key in keys]
    return [f"{share:.1%} ({100 * low:.1f}-{100 * high:.1f})" for share, low, high in shown]


def report_lines(
    report: Mapping[str, Any], lines: Callable[..., Iterator[str]] | None = None
) -> Iterator[str]:
    """`lines` are those of the task's scorer."""
    skipped = f"; {report['skipped']:,} bad rows skipped" if report["skipped"] else ""
    trained = f", trained on {report['trained_on']}" if report["trained_on"] else ""
    compiled = ", compiled" if report["compiled"] else ""
    yield f"model  {report['model']} ({report['parameters']:,} parameters{trained})"
    split = f"{report['split']} " if report["split"] else ""
    unit = "tasks" if "tasks" in report else "puzzles"
    yield f"data   {report[unit]:,} {split}{unit} from {report['source']}{skipped}"
    yield f"run    {report['precision']} on {report['device']}{compiled}, {report['seconds']:.1f} s"
    yield from (lines or accuracy_lines)(report)


def accuracy_lines(report: Mapping[str, Any]) -> Iterator[str]:
    # A task may have its own name for the share of valid answers, which is then shown once.
    own_name = kind_named(report["task"]).valid_name
    keys = [key for key in report["intervals"] if key != "valid" or own_name == "valid"]
    scores, titles = report["scores"], [key.replace("_", " ") for key in keys]
    yield "\nAccuracy, with 95% intervals"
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
        yield f"\nDynamics of the first {rows[0]['puzzles']:,} puzzles (fp32, no noise)"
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
