"""Makes a command's flags and environment variables from its settings class, so that each is defined once."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer
from pydantic import ValidationError

from pathembed.serving.settings import Settings, SettingsError


def flag_of(field: str) -> str:
    return f"--{field.replace('_', '-')}"


def variable_of(field: str) -> str:
    return f"PATHEMBED_{field.upper()}"


def as_flags(settings: Settings) -> list[str]:
    """The words that give another process these settings."""
    words = []
    for name, value in settings.model_dump(exclude_defaults=True).items():
        for each in value if isinstance(value, list) else [value]:
            words += [flag_of(name)] if each is True else [flag_of(name), str(each)]
    return words


def with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Replaces the command's first parameter, `settings`, with a flag for each field of its class.

    A parameter that has a field's name takes that flag's place, and the field is left at its default.
    """
    first, *others = inspect.signature(command).parameters.values()
    kind: type[Settings] = first.annotation
    names = [name for name in kind.model_fields if name not in (each.name for each in others)]
    flags = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=inspect.Parameter.empty if field.is_required() else field.default,
            annotation=Annotated[
                field.annotation, typer.Option(flag_of(name), envvar=variable_of(name), help=field.description)
            ],
        )
        for name, field in sorted(
            kind.model_fields.items(), key=lambda item: (item[0] != "model", item[0] not in kind.__annotations__)
        )
        if name in names
    ]

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        try:
            settings = kind(**{name: arguments.pop(name) for name in names})
        except ValidationError as error:
            problem = error.errors()[0]
            raise SettingsError(f"{flag_of(str(problem['loc'][0]))}: {problem['msg']}.") from None
        command(settings, **arguments)

    run.__signature__ = inspect.Signature([*others, *flags])  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in (*others, *flags)}
    return run
