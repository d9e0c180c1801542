"""A user's regulariser, operator or data term in a model file, which holds no code but its name."""

import inspect
import os
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import type_before_parametrizations

from maid_torch.imaging.noise import white_noise
from maid_torch.imaging.storable import Storable, is_storable
from maid_torch.lower.energy import MISFITS
from maid_torch.runtime.files import plain, run_python
from maid_torch.runtime.modules import converted, copied
from maid_torch.runtime.precision import Float64

Code = Callable[..., Any] | Sequence[Callable[..., Any]] | str | os.PathLike[str] | None
"""A class, an instance or a function, several of them, or the Python file that has them."""

S = TypeVar("S", bound=Storable)


def name_of(part: Any) -> str:
    if isinstance(part, nn.Module):
        part = type_before_parametrizations(part)
    return str(getattr(part, "__name__", type(part).__name__))


def describe(part: Storable, attributes: Sequence[str] = ()) -> dict[str, Any]:
    """Return what builds ``part`` again. Its arguments are ``None`` if a file cannot hold them."""
    kept = {key: getattr(part, key) for key in attributes}
    return {"class": name_of(part), "arguments": part._built_with, "attributes": kept}


def describe_fidelity(fidelity: Callable[..., Tensor]) -> dict[str, Any]:
    """Any module will do, so its plain attributes stand in for the constructor's arguments."""
    own = (
        vars(fidelity).keys() - vars(nn.Module()).keys() if isinstance(fidelity, nn.Module) else ()
    )
    found = {key: plain(vars(fidelity)[key]) for key in sorted(own)}
    attributes = {key: value for key, value in found.items() if is_storable(value)}
    return {"class": name_of(fidelity), "attributes": attributes, "values": _values(fidelity)}


class Definitions:
    """What ``code`` offers for the model file ``path``. A file is run once, and only if needed."""

    def __init__(self, path: Path, code: Code) -> None:
        self.path, self._code, self._given = path, code, not isinstance(code, str | os.PathLike)

    def _offered(self, role: str, name: str | None) -> list[Any]:
        if self._code is None:
            raise ValueError(
                f"{self.path} holds {f'the {role} {name}' if name else f'a {role}'}, which is not "
                "built in. Add --code FILE with the Python file that defines it, or in Python call "
                f"load_model(path, code={name or 'YourClass'})."
            )
        if isinstance(self._code, str | os.PathLike):
            self._code = list(vars(run_python(Path(self._code), "maid_torch_code")).values())
        return list(self._code) if isinstance(self._code, list | tuple) else [self._code]

    def built(self, base: type[S], role: str, description: dict[str, Any], weights: Any) -> S:
        """Return the subclass of ``base`` that is described, with these weights."""
        name, arguments, path = description["class"], description["arguments"], self.path
        own = [item for item in self._offered(role, name) if _is_own(item, base)]
        fitting = [item for item in own if name in (None, name_of(item))]
        if not fitting or (name is None and len(set(map(name_of, own))) > 1):
            raise ValueError(
                f"{path} needs a subclass of {base.__name__}{f' called {name}' * bool(name)}, but "
                f"`code` has {', '.join(map(name_of, own)) or 'none'}."
            )
        instances = [item for item in fitting if isinstance(item, base)]
        if instances and (self._given or arguments is None):
            part = copied(instances[0])
        elif arguments is None:
            raise ValueError(
                f"{name} was built with arguments that {path} cannot hold, such as a module or a "
                "function. Give an instance as `code`, or build one at the top level of that file."
            )
        else:
            first = fitting[0]
            kind = first if isinstance(first, type) else type_before_parametrizations(first)
            part = self._constructed(kind, *arguments)
        if name is None:
            warnings.warn(
                f"{path} has no noise level, so it is taken as {part.sigma}.", stacklevel=4
            )
        for key, value in description["attributes"].items():
            if key == "sigma" or (key in ("channels", "concavity") and getattr(part, key) != value):
                setattr(part, key, value)
        return self._loaded(part, weights)

    def fidelity(self, description: dict[str, Any], weights: Any) -> Callable[..., Tensor]:
        """Return the data term of this name that gives the values which the file has."""
        name, attributes = description["class"], description["attributes"]
        named = [v for v in self._offered("data term", name) if callable(v) and name_of(v) == name]
        if not named:
            raise ValueError(f"{self.path} needs the data term {name}, which `code` lacks.")
        fault = None
        for item in sorted(named, key=lambda item: isinstance(item, type)):
            try:
                if isinstance(item, type):
                    keys = inspect.signature(item).parameters.keys() & attributes.keys()
                    item = self._constructed(item, (), {key: attributes[key] for key in keys})
                if isinstance(item, nn.Module):
                    vars(item := copied(item)).update(attributes)
                    item = self._loaded(item, weights)
            except ValueError as error:
                fault = error
                continue
            stored, found = description["values"], _values(item)
            if stored is None or (found is not None and torch.allclose(stored, found, 1e-4)):
                return item
        raise ValueError(
            f"{fault or f'{name} gives other values than it did when {self.path} was saved.'} Give "
            "the instance or function as `code`, or have it at the top level of that file."
        )

    def _constructed(self, kind: type, arguments: Any, keywords: dict[str, Any]) -> Any:
        try:
            with torch.random.fork_rng([]):  # Its first weights are thrown away.
                return kind(*arguments, **keywords)
        except TypeError as error:
            raise ValueError(
                f"{kind.__name__} no longer takes the arguments in {self.path}: {error}."
            ) from error

    def _loaded(self, part: Any, weights: dict[str, Any]) -> Any:
        tensors = (v for v in weights.values() if isinstance(v, Tensor))
        if dtype := next((v.dtype for v in tensors if v.is_floating_point()), None):
            converted(part, dtype)
        try:
            part.load_state_dict(weights)
        except RuntimeError as error:
            raise ValueError(
                f"The weights in {self.path} do not fit {name_of(part)} as `code` defines it: "
                + " ".join(str(error).partition(":")[2].split())
            ) from error
        return part.eval()


def _is_own(item: object, base: type) -> bool:
    kind = item if isinstance(item, type) else type(item)
    return issubclass(kind, base) and not kind.__module__.startswith("maid_torch.")


@torch.no_grad()
def _values(fidelity: Callable[..., Tensor]) -> Tensor | None:
    """Return its values for small and large residuals, unless it takes only shapes of its own."""
    if isinstance(fidelity, nn.Module):
        fidelity = converted(copied(fidelity), torch.float32, "cpu")
    observed, noise = (white_noise((3, 1, 8, 8), seed).sigmoid() for seed in range(2))
    sizes = observed.new_tensor([0.01, 0.3, 10.0]).view(3, 1, 1, 1)
    with suppress(*MISFITS), Float64():
        return fidelity(observed + sizes * noise, observed).nan_to_num(0.0)
    return None
