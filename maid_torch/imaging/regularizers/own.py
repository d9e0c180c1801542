"""A user's class of regulariser in a model file, which holds its name and never its code."""

import copy
import os
import warnings
from pathlib import Path
from typing import Any

import torch

from maid_torch.imaging.regularizers.base import Regularizer
from maid_torch.runtime.files import run_python

Code = type[Regularizer] | Regularizer | str | os.PathLike[str] | None


def describe(model: Regularizer) -> dict[str, Any]:
    """Return what builds ``model`` again. Its arguments are ``None`` if a file cannot hold them."""
    return {
        "class": type(model).__name__,
        "arguments": model._built_with,
        "attributes": {key: getattr(model, key) for key in ("channels", "sigma", "concavity")},
    }


def build(path: Path, description: dict[str, Any], code: Code) -> Regularizer:
    """Return the regulariser that the model file ``path`` describes, without its weights."""
    name, arguments = description["class"], description["arguments"]
    if code is None:
        raise ValueError(
            f"{path} holds {f'the regulariser {name}' if name else 'a regulariser'}, which is not "
            "built in. Add --code FILE with the Python file that defines it, or in Python call "
            f"load_model(path, code={name or 'YourClass'})."
        )
    given = isinstance(code, type | Regularizer)
    found = [code] if given else vars(run_python(Path(str(code)), "maid_torch_code")).values()
    kinds = {
        item: item if isinstance(item, type) else type(item) for item in filter(_is_own, found)
    }
    fitting = [item for item, kind in kinds.items() if name in (None, kind.__name__)]
    if not fitting or (name is None and len(set(kinds.values())) > 1):
        raise ValueError(
            f"{path} needs a subclass of Regularizer{f' called {name}' * bool(name)}, but `code` "
            f"has {', '.join(kind.__name__ for kind in kinds.values()) or 'none'}."
        )
    instances = [item for item in fitting if isinstance(item, Regularizer)]
    if instances and (given or arguments is None):
        model: Regularizer = copy.deepcopy(instances[0])
    elif arguments is None:
        raise ValueError(
            f"{name} was built with arguments that {path} cannot hold, such as a module or a "
            "function. Give an instance as `code`, or build one at the top level of that file."
        )
    else:
        try:
            with torch.random.fork_rng([]):  # Its first weights are thrown away.
                model = kinds[fitting[0]](*arguments[0], **arguments[1])
        except TypeError as error:
            raise ValueError(f"{name} no longer takes the arguments in {path}: {error}") from error
    if name is None:
        warnings.warn(f"{path} has no noise level, so it is taken as {model.sigma}.", stacklevel=4)
    for key, value in description["attributes"].items():
        if key == "sigma" or (key in ("channels", "concavity") and getattr(model, key) != value):
            setattr(model, key, value)
    return model.eval()


def _is_own(item: object) -> bool:
    kind = item if isinstance(item, type) else type(item)
    return issubclass(kind, Regularizer) and not kind.__module__.startswith("maid_torch.")
