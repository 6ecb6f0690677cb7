"""Lists the public interface of whichever tree runs it, and compares two such listings.

A listing maps each name to its `traits`, which must all stay, and its `parameters`, if it has any.
The fields of a dataclass or a config, and the arguments and flags of a command, are parameters.
"""

import asyncio
import dataclasses
import enum
import inspect
import json
import pkgutil
import tempfile
from inspect import Parameter

import click
import pydantic

import fecstream
from fecstream.cli.main import fecstream as root_command

MODULES = "fecstream", "fecstream.codec", "fecstream.emulation", "fecstream.study"
OTHER_NAMES = (
    "fecstream.codec.sizing.repair_for",
    "fecstream.codec.sizing.failure_chance",
    "fecstream.packets.Packets",
)
# Users are handed these, so their constructors are internal.
HANDED_OUT = "Sender", "Receiver", "FileReceiver", "Proxy", "Decoder", "Packets"
PROTOCOLS = "__aiter__", "__bytes__"
REQUIRED = "required"


async def listing():
    names = [
        f"{module}.{name}" for module in MODULES for name in pkgutil.resolve_name(module).__all__
    ]
    named = {name: pkgutil.resolve_name(name) for name in [*names, *OTHER_NAMES]}
    entries = {name: _describe(value) for name, value in named.items()}
    members = await _members_of_instances()
    for name, value in named.items():
        if inspect.isclass(value):
            for member, entry in (members.get(value) or _members(value)).items():
                entries[f"{name}:{member}"] = entry
    return json.loads(json.dumps(entries | dict(_commands("fecstream", root_command))))


def breaches(released, present):
    """A line for each thing that code written for `released` would miss in `present`."""
    for name, old in released.items():
        if (new := present.get(name)) is None:
            yield f"{name} is gone"
            continue
        yield from (f"{name} has lost: {each}" for each in set(old["traits"]) - set(new["traits"]))
        if "parameters" in old:
            changes = _parameter_breaches(old["parameters"], new.get("parameters", {}))
            yield from (f"{name}: {change}" for change in changes)


def _parameter_breaches(old, new):
    for name, was in old.items():
        if (now := new.get(name)) is None:
            yield f"{name} is gone"
        elif was["position"] not in (None, now["position"]):
            yield f"{name} has moved"
        elif was["default"] not in (REQUIRED, now["default"]):
            yield f"{name} defaults to {now['default']}, and not {was['default']}"
    for name in new.keys() - old.keys():
        if new[name]["default"] == REQUIRED:
            yield f"{name} is new, and has no default"


async def _members_of_instances():
    """Attributes that a constructor sets show only on an instance."""
    from fecstream.packets import Packets

    here, code = "127.0.0.1:0", fecstream.codec.Code(1, 1)
    link = fecstream.emulation.Link(fecstream.emulation.LinkConfig())
    with tempfile.TemporaryDirectory() as out:
        async with (
            fecstream.open_receiver(here) as receiver,
            fecstream.open_sender(receiver.address) as sender,
            fecstream.open_file_receiver(here, out) as file_receiver,
            fecstream.emulation.open_proxy(here, receiver.address) as proxy,
        ):
            instances = [receiver, sender, file_receiver, proxy, code, code.decoder(1), link]
            instances += [Packets.of([]), fecstream.TransferError("")]
            return {type(each): _members(each) for each in instances}


def _members(owner):
    members = {}
    for name in dir(owner):
        if not name.startswith("_") or name in PROTOCOLS:
            value = inspect.getattr_static(owner, name, None)
            value = value.__func__ if isinstance(value, classmethod | staticmethod) else value
            members[name] = _describe(value) if inspect.isfunction(value) else {"traits": []}
    return members


def _describe(value):
    if not inspect.isclass(value):
        is_awaited = inspect.iscoroutinefunction(value)
        return {"traits": ["awaited" if is_awaited else "called"], "parameters": _signature(value)}
    if issubclass(value, BaseException):
        return {"traits": [f"is a {base.__name__}" for base in value.__mro__]}
    if issubclass(value, enum.Enum):
        return {"traits": [f"{each.name} == {each}" for each in value if each == str(each)]}
    if issubclass(value, pydantic.BaseModel):
        fields = {name: _parameter(None, repr(default)) for name, default in value()}
        return {"traits": ["frozen"] * value.model_config["frozen"], "parameters": fields}
    if value.__name__ in HANDED_OUT:
        return {"traits": []}
    traits = ["dataclass"] * dataclasses.is_dataclass(value) + ["tuple"] * issubclass(value, tuple)
    return {"traits": traits, "parameters": _signature(value)}


def _signature(function):
    parameters = {}
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD):
            parameters[each.kind.description] = _parameter(None, "nothing")
        else:
            parameters[each.name] = _parameter(
                None if each.kind is Parameter.KEYWORD_ONLY else position,
                REQUIRED if each.default is Parameter.empty else repr(each.default),
            )
    return parameters


def _commands(line, command):
    traits, parameters = [], {}
    arguments = [each for each in command.params if isinstance(each, click.Argument)]
    for each in command.params:
        is_set = isinstance(each.default, str | int | float) and each.default is not False
        default = REQUIRED if each.required else repr(each.default if is_set else None)
        if each in arguments:
            position = arguments.index(each)
            parameters[f"argument {position + 1}"] = _parameter(position, default)
            traits += [f"argument {position + 1} repeats"] * (each.nargs == -1)
            continue
        for flag in each.opts:
            parameters[flag] = _parameter(None, default)
            traits.append(f"{flag} takes {'no' if each.is_flag else 'a'} value")
            traits += [f"{flag} reads {each.envvar}"] * bool(each.envvar)
    yield f"$ {line}", {"traits": traits, "parameters": parameters}
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from _commands(f"{line} {name}", subcommand)


def _parameter(position, default):
    return {"position": position, "default": default}


if __name__ == "__main__":
    print(json.dumps(asyncio.run(listing())))
