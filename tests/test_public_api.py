"""The public names, signatures and flags are those recorded in public_api.txt.

After adding to them, record them again: `python tests/test_public_api.py`.
"""

import dataclasses
import enum
import inspect
from pathlib import Path

import torchflimo
from torchflimo._cli._commands import app

RECORD = Path(__file__).with_name("public_api.txt")


def describe_module(module):
    for name in module.__all__:
        value = getattr(module, name)
        path = f"{module.__name__}.{name}"
        if inspect.ismodule(value):
            yield from describe_module(value)
        elif inspect.isclass(value):
            yield from describe_class(path, value)
        else:
            yield path + signature(value)


def describe_class(path, cls):
    if issubclass(cls, enum.Enum):
        yield from (f"{path}.{member.name} = {member.value}" for member in cls)
    elif dataclasses.is_dataclass(cls):
        fields = (field.name for field in dataclasses.fields(cls))
        yield from (f"{path}.{name}" for name in fields if not name.startswith("_"))
    else:
        yield path + (signature(cls.__init__) if is_ours(cls.__init__) else "")
    if torchflimo.Simulator in cls.__bases__:
        return  # a bundled model's hooks are for the engine
    for name, member in inspect.getmembers_static(cls):
        function = getattr(member, "fget", None) or getattr(member, "func", member)
        if not name.startswith("_") and inspect.isfunction(function) and is_ours(function):
            yield f"{path}.{name}" + (signature(function) if function is member else "")


def is_ours(function):
    return getattr(function, "__module__", "").startswith("torchflimo")


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return str(inspect.Signature(bare))


def describe_commands():
    for command in sorted(name for name in app if not name.startswith("-")):
        arguments = app[command].assemble_argument_collection(
            default_parameter=app.default_parameter
        )
        names = [name for each in arguments if not each.children for name in each.names]
        yield f"torchflimo {command} " + " ".join(names)


def public_api():
    modules = [*describe_module(torchflimo), *describe_module(torchflimo.simulators)]
    return [line.strip() for line in (*modules, *describe_commands())]


def test_the_public_api_is_the_recorded_one():
    assert public_api() == RECORD.read_text("utf-8").splitlines()


if __name__ == "__main__":
    RECORD.write_text("\n".join(public_api()) + "\n", "utf-8")
