"""Simulated traces for the tests of the page and the HTML report."""

from schemas.board import merge_boards, parse_board_fields
from schemas.events import AlertRaised, Diagnosis
from schemas.sample import Sample
from simulator.scenarios import simulate
from twin.charger import Twin

MARKUP = "</script><!--<img src=x onerror=oops()> & co"
START = 1_780_000_000


def build_twin(trace):
    return Twin(trace.device, merge_boards(parse_board_fields(trace.board)))


def collect_diagnoses(trace):
    twin = build_twin(trace)
    return [event for sample in trace.samples for event in twin.observe(sample) if isinstance(event, Diagnosis)]


def build_draining_samples(end_ts):
    """Return five days of hourly samples, falling from 4.1 V to 3.62 V and ending at `end_ts`."""
    return [
        Sample(end_ts - 3600 * hours_ago, v_bat=round(3.62 + 0.004 * hours_ago, 3)) for hours_ago in range(120, -1, -1)
    ]


def simulate_until_alert(scenario, device, *, signals="core", end_ts=None):
    """Return a trace that stops three samples after its alert is raised, shifted to end at `end_ts` if given."""
    trace = simulate(scenario, device=device, seed=1, start=START, signals=signals, period=60, adc="fine")
    twin = build_twin(trace)
    for index, sample in enumerate(trace.samples):
        if any(isinstance(event, AlertRaised) and event.fault == trace.fault for event in twin.observe(sample)):
            del trace.samples[index + 4 :]
            break
    time_shift_s = int(end_ts - trace.samples[-1].ts) - 1 if end_ts else 0
    for sample in trace.samples:
        sample.ts += time_shift_s
    return trace
