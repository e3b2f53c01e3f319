"""Measures the accuracy of diagnoses on short simulated scenarios, and of estimates on simulated lives of weeks.

Exits with 1 if a target is missed in the short scenarios on core and full signals.
"""

import argparse
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from bench.cases import (
    SCORED_SIGNALS,
    ScenarioCase,
    build_scored_fleet,
    build_unscored_fleet,
    diagnose_trace,
    export_cases,
    find_phase_spans,
    score_case,
)
from bench.life_report import report_lives, show_life
from bench.lives import LifeCase, build_life_fleet, score_life
from bench.scoring import MAX_TARGETS, MIN_TARGETS, DeviceScore, find_missed_targets, score_events, summarise_scores
from schemas.errors import InputError
from schemas.events import AlertCleared, Diagnosis, PhaseChanged

Results = list[tuple[ScenarioCase, DeviceScore]]
MEASURES = (*MIN_TARGETS, *MAX_TARGETS)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.accuracy", description=__doc__)
    parser.add_argument("--seed", type=int, default=1, help="another seed is another fleet (default 1)")
    parser.add_argument("--devices", type=int, default=636, help="in the judged fleet; the other has half as many")
    parser.add_argument("--lives", type=int, default=168, help="lives of weeks; 0 leaves them out (default 168)")
    parser.add_argument("--only-lives", action="store_true", help="leave out the two fleets of short scenarios")
    parser.add_argument("--jobs", type=int, help="processes to use (default: one for each CPU)")
    parser.add_argument("-v", "--verbose", action="store_true", help="list each device that went wrong")
    parser.add_argument("--export", type=Path, metavar="DIR", help="also write the samples, boards and truth")
    parser.add_argument("--show", metavar="ID", help="only this device: its truth beside its twin's events")
    options = parser.parse_args(arguments)
    if options.devices < 1 or (options.jobs is not None and options.jobs < 1):
        parser.error("--devices and --jobs are at least 1")
    if options.lives < options.only_lives:
        parser.error("--lives is at least 0, and at least 1 with --only-lives")
    try:
        if options.show:
            case = (
                LifeCase.from_id(options.show)
                if LifeCase.is_life_id(options.show)
                else ScenarioCase.from_id(options.show)
            )
            if options.export:
                export_cases([case], options.export)
            return show_life(case) if isinstance(case, LifeCase) else show_case(case)
        devices = 0 if options.only_lives else options.devices
        scored, unscored = build_scored_fleet(options.seed, devices), build_unscored_fleet(options.seed, devices // 2)
        lives = build_life_fleet(options.seed, options.lives)
        if options.export:
            export_cases([*scored, *unscored, *lives], options.export)
    except (InputError, OSError) as error:
        parser.error(str(error))
    with ProcessPoolExecutor(options.jobs) as pool:
        results = list(zip(scored + unscored, pool.map(score_case, scored + unscored, chunksize=4), strict=True))
        life_results = list(zip(lives, pool.map(score_life, lives), strict=True))
    print(f"Simulated, model-labelled fleets of seed {options.seed}.")
    status = print_report(results[: len(scored)], results[len(scored) :], verbose=options.verbose) if results else 0
    if life_results:
        report_lives(life_results, verbose=options.verbose)
    return status


def print_report(scored: Results, unscored: Results, *, verbose: bool) -> int:
    _print_heading("Judged: core and full")
    _print_rows(scored, lambda case, verdict: verdict.fault or "(healthy)")
    print()
    _print_rows(scored, lambda case, verdict: f"{case.signals} signals")
    _print_rows(scored, lambda case, verdict: f"{case.adc} ADC")
    _print_rows(scored, lambda case, verdict: f"every {case.period:4g} s")
    print()
    _print_rows(scored, lambda case, verdict: "all")
    print(
        _format_line(
            "target",
            "",
            [f"{'>=' if m in MIN_TARGETS else '<='}{(MIN_TARGETS | MAX_TARGETS)[m]:.1%}" for m in MEASURES],
        )
    )
    _print_heading("Not judged")
    _print_rows(unscored, _describe_variant)
    if verbose:
        for title, results in (("Judged", scored), ("Not judged", unscored)):
            print(f"\n{title}; see one with --show ID")
            for case, verdict in sorted(results, key=lambda result: result[0].id):
                if verdict.remarks:
                    print(f"  {case.id}  {'; '.join(verdict.remarks)}")
    missed_targets = find_missed_targets(summarise_scores(verdict for _, verdict in scored))
    print(f"\nShort of the target: {', '.join(missed_targets)}." if missed_targets else "\nEvery target holds.")
    return 1 if missed_targets else 0


def show_case(case: ScenarioCase) -> int:
    """Print the truth beside the twin's events, in minutes from the first sample. Return the exit status."""
    trace = case.simulate_trace()
    events = diagnose_trace(trace)
    lines = [(first, f"truth  {phase or '(unlabelled)'}") for first, _, phase in find_phase_spans(trace)]
    milestones = {"begins": trace.onset, "is due": trace.due, "ends": trace.ends, "must have cleared": trace.clear_by}
    lines += [(ts, f"truth  {trace.fault} {label}") for label, ts in milestones.items() if ts is not None]
    for event in events:
        if isinstance(event, PhaseChanged):
            description = str(event.phase)
        elif isinstance(event, Diagnosis):
            description = f"{event.type} {event.confidence} {' or '.join(event.candidates)}: {event.message}"
        elif isinstance(event, AlertCleared):
            description = f"{event.type} {event.fault}"
        else:
            continue
        lines.append((event.ts.timestamp(), f"    twin  {description}"))
    print(f"{case.id}  {trace.board}")
    for ts, text in sorted(lines, key=lambda line: line[0]):
        print(f"{(ts - trace.samples[0].ts) / 60:9.1f}  {text}")
    remarks = score_events(trace, events).remarks
    print("; ".join(remarks) or "Nothing went wrong.")
    return 1 if remarks else 0


def _describe_variant(case: ScenarioCase, verdict: DeviceScore) -> str:
    return f"every {case.period:4g} s" if case.signals in SCORED_SIGNALS else f"{case.signals} signals"


def _print_heading(title: str) -> None:
    print("\n" + _format_line(title, "devices", MEASURES))


def _print_rows(results: Results, get_group: Callable[[ScenarioCase, DeviceScore], str]) -> None:
    groups: dict[str, list[DeviceScore]] = {}
    for case, verdict in results:
        groups.setdefault(get_group(case, verdict), []).append(verdict)
    for name, verdicts in sorted(groups.items()):
        means = summarise_scores(verdicts)
        print(_format_line(name, str(len(verdicts)), [f"{means[m]:.1%}" if m in means else "-" for m in MEASURES]))


def _format_line(name: str, count: str, cells: Sequence[str]) -> str:
    return f"{name:23}{count:>8}" + "".join(f"{c:>{max(len(m), 7) + 2}}" for c, m in zip(cells, MEASURES, strict=True))


if __name__ == "__main__":
    sys.exit(main())
