"""Prints the result tables for the simulated lives of an accuracy run, and the timeline of one life."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields

from bench.life_scoring import (
    ESTIMATES,
    RANGES,
    TIME_ESTIMATES,
    ErrorStatistics,
    LifeScore,
    TwinOutput,
    score_life_output,
)
from bench.lives import LifeCase, run_twin
from bench.scoring import MAX_TARGETS, MIN_TARGETS, summarise_scores
from schemas.events import AlertCleared, Diagnosis
from simulator.lives import Life
from simulator.run import DAY, HOUR

LifeResults = Sequence[tuple[LifeCase, LifeScore]]
Grouping = Callable[[LifeCase], str]

MIN_LIFE_TARGETS = {name: MIN_TARGETS[name] for name in ("phase", "found", "worst fault", "named first")} | {
    "warned": 0.9
}
MEASURES = (*MIN_LIFE_TARGETS, *MAX_TARGETS)
MAX_ERRORS = {"state_of_charge": 4.0, "capacity_mah": 4.0, "time_to_full_s": 10.0, "time_to_empty_s": 35.0}
MIN_AVAILABILITY = 0.9
MIN_DEVICES_PER_FAULT = 5
GROUPINGS: tuple[Grouping, ...] = (
    lambda case: case.story.split(".")[0],
    lambda case: f"{case.signals} signals",
    lambda case: f"{case.adc} ADC",
    lambda case: f"board: {case.board}",
    lambda case: f"every {case.period:4g} s",
)


def report_lives(results: LifeResults, *, verbose: bool) -> None:
    scores = [score for _, score in results]
    _print_table("Lives of weeks", MEASURES, results, _format_measures, (lambda case: case.story, *GROUPINGS[1:]))
    targets = [f">={min_width:.1%}" for min_width in MIN_LIFE_TARGETS.values()] + [
        f"<={max_error:.1%}" for max_error in MAX_TARGETS.values()
    ]
    print(_format_line("target", "", targets, MEASURES))
    _print_table("Mean error (share given)", ESTIMATES, results, _format_errors, GROUPINGS)
    targets = [f"<={MAX_ERRORS[name]:g} ({MIN_AVAILABILITY:.0%})" if name in MAX_ERRORS else "-" for name in ESTIMATES]
    print(_format_line("target", "", targets, ESTIMATES))
    print("Errors are in points for the state of charge, and otherwise in percent of the truth.\n")
    totals = {name: _sum_errors(name, scores) for name in ESTIMATES}
    for name in RANGES:
        coverage = _format_fraction(totals[name].covered_count, totals[name].range_count)
        print(f"The range of {name} holds the truth at {coverage} marks.")
    counts = sum((score.counts for score in scores), Counter[str]())
    correct, incorrect, unlearned = (counts[f"supply {outcome}"] for outcome in ("right", "wrong", "unlearned"))
    accuracy = _format_fraction(correct, correct + incorrect + unlearned)
    print(f"The learned supply is right on {accuracy} boards that give none", end="")
    print(f"; it is wrong on {incorrect}, and not learned on {unlearned}.")
    print(f"Outside docks, {_format_fraction(counts['noticed'], counts['replaced'])} new cells are noticed", end="")
    print(f", and {counts['falsely claimed']} falsely claimed.")
    if verbose:
        print("\nLives; see one with --show ID")
        for case, score in sorted(results, key=lambda result: result[0].id):
            if remarks := [*score.remarks, *_list_large_errors(score)]:
                print(f"  {case.id}  {'; '.join(remarks)}")
    missed_targets = find_missed_life_targets(scores)
    print(
        f"\nLives are short of the target: {', '.join(missed_targets)}."
        if missed_targets
        else "\nEvery target holds on lives."
    )


def find_missed_life_targets(scores: Sequence[LifeScore]) -> list[str]:
    """Return the names of the measures and estimates that miss their targets."""
    means = summarise_scores(scores, MIN_DEVICES_PER_FAULT)
    missed_targets = [
        name for name, mean in means.items() if not MIN_LIFE_TARGETS.get(name, 0) <= mean <= MAX_TARGETS.get(name, 1)
    ]
    for name, max_error in MAX_ERRORS.items():
        total = _sum_errors(name, scores)
        if (
            total.estimate_count < MIN_AVAILABILITY * total.expected_count
            or total.error_sum > max_error * total.estimate_count
        ):
            missed_targets.append(name)
    return missed_targets


def show_life(case: LifeCase) -> int:
    """Print the truth, the twin's alerts and its estimates, in days from the first sample. Return the exit status."""
    life = case.simulate_trace()
    output = run_twin(life)
    print(f"{case.id}  {life.chemistry} on {life.supply}  {life.board}")
    print(f"Sends {', '.join(life.signals)}. Allowed: {', '.join(sorted(life.allowed)) or 'nothing'}.")
    for ts, text in sorted(
        [*_list_truth_lines(life), *_list_event_lines(output), *_list_estimate_lines(life, output)],
        key=lambda line: line[0],
    ):
        print(f"{(ts - life.samples[0].ts) / DAY:7.2f}  {text}")
    score = score_life_output(life, output)
    print("; ".join([*score.remarks, *_list_large_errors(score)]) or "Nothing went wrong.")
    return 1 if score.remarks else 0


def _list_truth_lines(life: Life) -> Iterator[tuple[float, str]]:
    milestones = [(life.onset, f"{life.fault} begins"), (life.due if life.visible else None, f"{life.fault} is due")]
    milestones += [(ts, "a cell is fitted") for ts in life.replaced]
    for first, last in life.dark:
        milestones += [(first, "goes dark"), (last, "wakes")]
    return ((ts, f"truth  {label}") for ts, label in milestones if ts is not None)


def _list_event_lines(output: TwinOutput) -> Iterator[tuple[float, str]]:
    for event in output.events:
        if isinstance(event, Diagnosis):
            reported = f"{event.severity} {event.confidence} {' or '.join(event.candidates)}: {event.message}"
        elif isinstance(event, AlertCleared):
            reported = event.fault
        elif event.type == "cell_replaced":
            reported = ""
        else:
            continue
        yield event.ts.timestamp(), f"    twin  {event.type} {reported}"


def _list_estimate_lines(life: Life, output: TwinOutput) -> Iterator[tuple[float, str]]:
    last_shown_ts = 0.0
    for mark, reported in zip(life.marks, output.estimates, strict=True):
        if mark.ts >= last_shown_ts + DAY / 2:
            last_shown_ts = mark.ts
            pairs = [(name, getattr(reported, name), getattr(mark, name)) for name in ESTIMATES]
            cells = [
                f"{name} {_format_value(name, estimated)}/{_format_value(name, actual)}"
                for name, estimated, actual in pairs
                if actual is not None
            ]
            yield mark.ts, f"        twin/truth  {'  '.join(cells)}"


def _format_value(name: str, value: float | None) -> str:
    return "-" if value is None else f"{value / HOUR:.1f}h" if name in TIME_ESTIMATES else f"{value:.4g}"


def _list_large_errors(score: LifeScore) -> list[str]:
    """Describe each estimate whose error is over three times its target."""
    errors = {
        name: statistics.error_sum / statistics.estimate_count
        for name, statistics in score.errors.items()
        if statistics.estimate_count
    }
    return [
        f"{name} off by {errors[name]:.0f}"
        for name, max_error in MAX_ERRORS.items()
        if errors.get(name, 0) > 3 * max_error
    ]


def _sum_errors(name: str, scores: Sequence[LifeScore]) -> ErrorStatistics:
    all_statistics = [score.errors[name] for score in scores]
    return ErrorStatistics(
        *(sum(getattr(statistics, field.name) for statistics in all_statistics) for field in fields(ErrorStatistics))
    )


def _format_measures(scores: Sequence[LifeScore]) -> list[str]:
    means = summarise_scores(scores, MIN_DEVICES_PER_FAULT)
    return [f"{means[name]:.1%}" if name in means else "-" for name in MEASURES]


def _format_errors(scores: Sequence[LifeScore]) -> list[str]:
    cells = []
    for total in (_sum_errors(name, scores) for name in ESTIMATES):
        mean = f"{total.error_sum / total.estimate_count:.1f}" if total.estimate_count else "none"
        cells.append(f"{mean} ({total.estimate_count / total.expected_count:4.0%})" if total.expected_count else "-")
    return cells


def _print_table(
    title: str,
    columns: Sequence[str],
    results: LifeResults,
    cells: Callable[[Sequence[LifeScore]], list[str]],
    groupings: Sequence[Grouping],
) -> None:
    print("\n" + _format_line(title, "lives", columns, columns))
    for grouping in groupings:
        groups: dict[str, list[LifeScore]] = {}
        for case, score in results:
            groups.setdefault(grouping(case), []).append(score)
        for name, scores in sorted(groups.items()):
            print(_format_line(name, str(len(scores)), cells(scores), columns))
        print()
    print(_format_line("all", str(len(results)), cells([score for _, score in results]), columns))


def _format_line(name: str, count: str, cells: Sequence[str], columns: Sequence[str]) -> str:
    min_width = 12 if columns == ESTIMATES else 7
    return f"{name:26}{count:>5}" + "".join(
        f"{c:>{max(len(m), min_width) + 2}}" for c, m in zip(cells, columns, strict=True)
    )


def _format_fraction(count: int, total_count: int) -> str:
    return f"{count} of {total_count}" + (f" ({count / total_count:.0%})" if total_count else "")
