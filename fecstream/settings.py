"""The base of every settings model, and field types that read people's spellings."""

from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from fecstream.errors import ArgumentError
from fecstream.values import parse_duration, parse_rate, parse_share, parse_size
from fecstream.wording import name_options

Share = Annotated[float, BeforeValidator(parse_share)]
Rate = Annotated[float, BeforeValidator(parse_rate)]
Duration = Annotated[float, BeforeValidator(parse_duration)]
Size = Annotated[int, BeforeValidator(parse_size)]


class Settings(BaseModel):
    """Immutable settings. A bad value raises `ArgumentError`, in one line that names the field."""

    model_config = ConfigDict(frozen=True, extra="forbid", hide_input_in_errors=True)

    def __init__(self, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            field, message = first_problem(error)
            raise ArgumentError(name_options(f"`{field}`: ") * bool(field) + message) from None

    @classmethod
    def merge(cls, config: Self | None, options: dict[str, Any]) -> Self:
        """The settings of `config`, if there is one, with `options` laid over them."""
        if config is None:
            return cls(**options)
        if not isinstance(config, cls):
            raise ArgumentError(f"config must be a {cls.__name__}, not {type(config).__name__}")
        return cls(**{name: getattr(config, name) for name in config.model_fields_set} | options)


def conflict(text: str) -> ValueError:
    """For a validator to raise when options disagree. `text` has their names in backticks."""
    return ValueError(name_options(text))


def first_problem(error: ValidationError) -> tuple[str, str]:
    """The field, if one is at fault, and a message. It never quotes the input: it may be a key."""
    problem = error.errors(include_input=False)[0]
    field = ".".join(map(str, problem["loc"]))
    if problem["type"] == "extra_forbidden":
        return "", f"there is no option {field!r}"
    return field, problem["msg"].removeprefix("Value error, ").replace("Input should", "must")
