"""Reports a broker's limitations as warnings in the log and at /readyz."""

from service.mqtt.client.broker import Broker
from service.runtime.health import Health


class BrokerWarnings:
    """The warnings of one component, each named `<component>_<subject>`."""

    def __init__(self, health: Health, component: str, broker: Broker) -> None:
        self._health, self._component, self._broker = health, component, broker
        self._active_names: set[str] = set()

    def set_warning(self, subject: str, is_active: bool, description: str) -> None:
        name = f"{self._component}_{subject}"
        if is_active:
            self._active_names.add(name)
            self._health.report_warning(name, f"The broker at {self._broker} {description}.")
        elif name in self._active_names:
            self._active_names.remove(name)
            self._health.mark_recovered(name)

    def clear(self) -> None:
        while self._active_names:
            self._health.clear_component(self._active_names.pop())
