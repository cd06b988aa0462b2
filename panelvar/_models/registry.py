"""The models that have names, and how models are recorded in a result and rebuilt from it."""

import json
import pkgutil
from collections.abc import Iterable, Sequence
from dataclasses import fields
from typing import Any, TypeAlias

from panelvar._errors import InputError
from panelvar._models.catalogue import CATALOGUE, RECOMMENDED
from panelvar._models.protocol import Model
from panelvar._panel.arguments import at_most

Models: TypeAlias = str | Model | Iterable[str | Model]

REGISTRY: dict[str, Model] = {
    name: pkgutil.resolve_name(f"{__package__}.{entry.model_class}")(**dict(entry.parameters))
    for name, entry in CATALOGUE.items()
}
_OWN_CLASSES = {type(model).__name__: type(model) for model in REGISTRY.values()}


def resolve_models(models: Models) -> tuple[Model, ...]:
    """Turn names into models, and refuse two with one label."""
    listed = models if isinstance(models, Iterable) and not isinstance(models, str) else [models]
    resolved = tuple(map(_resolve, at_most("models", listed)))
    if not resolved:
        raise InputError(f"models is empty; choose from {', '.join(REGISTRY)}")
    names = [model.name for model in resolved]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"two models are named {name!r}; drop one, or give it a label=")
    return resolved


def lead_model(names: Sequence[str]) -> str:
    """The model to show first: the best recommended of these, or else the first."""
    return next((name for name in RECOMMENDED if name in names), names[0])


def describe_models(models: Iterable[Model]) -> str:
    """The JSON of a result's `models` attribute: each label, with its class and parameters."""
    return json.dumps({model.name: _describe(model) for model in models})


def restore_models(description: str) -> tuple[Model, ...]:
    """Rebuild recorded models. Nothing is imported on a file's say-so, so only panelvar's own."""
    models = []
    for name, record in json.loads(description).items():
        if record["class"] not in _OWN_CLASSES:
            raise InputError(
                f"the model {name!r} is of the class {record['class']}, which is not one of "
                "panelvar's own; pass the model itself"
            )
        parameters: dict[str, Any] = {
            key: tuple(value) if isinstance(value, list) else value
            for key, value in record["parameters"].items()
        }
        models.append(_OWN_CLASSES[record["class"]](label=name, **parameters))
    return tuple(models)


def _resolve(model: object) -> Model:
    if isinstance(model, Model):
        return model
    if isinstance(model, str) and model in REGISTRY:
        return REGISTRY[model]
    if isinstance(model, type) and issubclass(model, Model):
        raise InputError(f"{model.__name__} is a class; pass {model.__name__}()")
    raise InputError(f"there is no model {model!r}; choose from {', '.join(REGISTRY)}")


def _describe(model: Model) -> dict[str, Any]:
    """A model's class and parameters, as JSON can hold them."""
    kind = type(model)
    own = kind in _OWN_CLASSES.values()
    parameters = {
        field.name: getattr(model, field.name) for field in fields(model) if field.name != "label"
    }
    try:
        json.dumps(parameters)
    except TypeError:
        raise InputError(
            f"the parameters of the model {model.name!r} must be numbers, text or tuples of those, "
            "so that the result can record them"
        ) from None
    name = kind.__name__ if own else f"{kind.__module__}.{kind.__qualname__}"
    return {"class": name, "parameters": parameters}
