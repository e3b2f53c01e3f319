"""`chargetwin scan`: lists the senders on a broker, and prints a config that decodes those with a lithium cell."""

import sys
from typing import Annotated

import typer

from schemas.errors import InputError
from service.cli.options import BrokerOption, ConfigOption, DialectsOption
from service.cli.output import write_stdout
from service.parsing.values.formatting import escape_unprintable
from service.runtime.settings import load_settings
from service.runtime.tasks import run_until_signal
lazy from service.discovery.config import format_config
lazy from service.discovery.scanning import BrokerScan, ScanResult
lazy from service.mqtt.client import broker as brokers

_MAX_VALUES_SHOWN, _MAX_OTHER_SENDERS_SHOWN = 4, 30


def scan_broker(
    broker: BrokerOption = None,
    seconds: Annotated[float, typer.Option(min=0, metavar="N", help="How long to listen. Ctrl+C ends it sooner.")] = 60,
    show_all: Annotated[bool, typer.Option("--all", help="List every sender, without a limit.")] = False,
    dialect: DialectsOption = None,
    config: ConfigOption = None,
) -> None:
    """Find lithium cells on a broker, and print a config for them."""
    settings = load_settings(config, broker=broker, dialect=dialect)
    if not settings.broker:
        raise InputError("Give the broker to scan, as in --broker mqtt://HOST:1883.")
    scanned_broker, scanner = brokers.Broker.parse(settings.broker, settings), BrokerScan(settings)
    start_message = f"Listening to {scanned_broker} for {seconds:g} s. Ctrl+C ends it sooner."
    run_until_signal(
        lambda stop_event: scanner.run(
            scanned_broker, seconds, stop_event, lambda: print(start_message, file=sys.stderr, flush=True)
        )
    )

    findings = scanner.build_results()
    confirmed_adoptions = [finding.adoption for finding in findings if finding.adoption and not finding.uncertainty]
    uncertain_adoptions = [finding.adoption for finding in findings if finding.adoption and finding.uncertainty]
    # The report is written as TOML comments, so that the whole output is a valid config file.
    report = "".join(
        f"# {escape_unprintable(line)}".rstrip() + "\n" for line in _format_report(scanner, findings, show_all)
    )
    includes_path = scanned_broker.transport == "websockets" and "?" not in scanned_broker.path
    address = f"{scanned_broker}{scanned_broker.path if includes_path else ''}"
    credentials_comment = (
        "# Give the login in CHARGETWIN_BROKER_USERNAME and CHARGETWIN_BROKER_PASSWORD.\n"
        if scanned_broker.username
        else ""
    )
    usage_comment = (
        f"\n# Save this as chargetwin.toml, and run: chargetwin serve --config chargetwin.toml\n{credentials_comment}"
    )
    if confirmed_adoptions or uncertain_adoptions:
        report += usage_comment + format_config(address, confirmed_adoptions, uncertain_adoptions)
    write_stdout(report.encode())
    if scanner.error_message:
        raise InputError(f"The scan ended early. {scanner.error_message}")


def _format_report(scanner: BrokerScan, findings: list[ScanResult], show_all: bool) -> list[str]:
    cell_findings = [finding for finding in findings if not finding.uncertainty]
    unused_findings = [finding for finding in findings if finding.uncertainty]
    lines = [
        f"Heard {scanner.message_count:,} messages. Senders that are plainly one lithium cell: {len(cell_findings)}."
    ]
    if not scanner.message_count:
        lines.append("Check that the account may read every topic, or give sleeping devices longer with --seconds.")
    if scanner.configured_devices:
        lines += ["", f"Read already: {', '.join(sorted(scanner.configured_devices))}"]
    if cell_findings:
        lines += ["", "Lithium cells"]
    for source, adoption, _ in cell_findings:
        assert adoption is not None
        signal_descriptions = (
            f"{pick.signal} from {source.values[pick.key].name} = {_format_value(source.values[pick.key].leaf.value)}"
            for pick in adoption.picks
        )
        lines.append(f"  {adoption.device}: {', '.join(signal_descriptions)}")
    if unused_findings:
        lines += ["", "Heard and not used"]
    max_shown = (
        len(unused_findings)
        if show_all
        else _MAX_OTHER_SENDERS_SHOWN + sum(finding.source.kind != "other" for finding in unused_findings)
    )
    for source, _, uncertainty in unused_findings[:max_shown]:
        picked_keys = {pick.key for pick in source.classification.picks}
        values = sorted(source.values.values(), key=lambda value: value.key not in picked_keys)[:_MAX_VALUES_SHOWN]
        latest_values = ", ".join(f"{value.name} = {_format_value(value.leaf.value)}" for value in values)
        lines += [
            f"  {values[0].topic if picked_keys else source.newest_message.topic}  {latest_values}",
            f"      {uncertainty}",
        ]
    if len(unused_findings) > max_shown:
        lines.append(f"  and {len(unused_findings) - max_shown} more, which --all lists")
    if scanner.is_incomplete:
        lines += ["", "The list reached its size limit, so some senders are missing."]
    return lines


def _format_value(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
