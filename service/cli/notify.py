"""`chargetwin notify-test`."""

from typing import Annotated

import typer

from schemas.errors import InputError
from service.cli.options import ConfigOption
from service.cli.output import console
from service.runtime.logging_setup import set_up_logging
from service.runtime.settings import Route, load_settings
lazy from service.notifications.formatting import NotificationMessage
lazy from service.notifications.sender import create_endpoints


def send_test_notification(
    url: Annotated[str | None, typer.Argument(help="An Apprise URL to test instead of the configured routes.")] = None,
    config: ConfigOption = None,
) -> None:
    """Send a test notification to every route."""
    settings = load_settings(config)
    set_up_logging(settings)
    routes = [Route(url=url)] if url else settings.notify
    if not routes:
        raise InputError("There is no route to test; add a [[notify]] table to --config, or set CHARGETWIN_NOTIFY.")
    failed_routes = []
    for endpoint in create_endpoints(routes):
        if endpoint.send_message(NotificationMessage("chargetwin: test", f"The route {endpoint.name} works.", "info")):
            console.print(f"Sent to {endpoint.name}.")
        else:
            failed_routes.append(endpoint.name)
    if failed_routes:
        raise InputError(f"Could not notify {', '.join(failed_routes)}; check the URL, and that its server is up.")
