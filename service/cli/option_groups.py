"""Groups of options that several commands share, each declared once as the parameters of a function."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

CommandFunction = Callable[..., None]


def add_option_group(
    parameter_name: str, build_value: Callable[..., object]
) -> Callable[[CommandFunction], CommandFunction]:
    """Return a decorator that replaces a command's parameter `parameter_name` with the options of `build_value`.

    Typer sees the parameters of `build_value`, and the command receives its return value.
    """
    group_parameters = inspect.signature(build_value).parameters

    def decorate(command: CommandFunction) -> CommandFunction:
        @functools.wraps(command)
        def run_command(**arguments: Any) -> None:
            group_value = build_value(**{option_name: arguments.pop(option_name) for option_name in group_parameters})
            command(**arguments, **{parameter_name: group_value})

        command_parameters = list(inspect.signature(command).parameters.values())
        index = [parameter.name for parameter in command_parameters].index(parameter_name)
        exposed_parameters = [
            parameter.replace(kind=parameter.KEYWORD_ONLY)
            for parameter in (*command_parameters[:index], *group_parameters.values(), *command_parameters[index + 1 :])
        ]
        run_command.__signature__ = inspect.Signature(exposed_parameters)  # type: ignore[attr-defined]
        run_command.__annotations__ = {parameter.name: parameter.annotation for parameter in exposed_parameters}
        return run_command

    return decorate
