"""A plugin that holds the package's functions to the axes that their annotations name: `pytest -p tests.shapes`.

Only the shapes are checked. Much of the package takes NumPy's arrays and JAX's alike, whichever an annotation says.
"""

import functools
import importlib
import inspect
import re
import sys
import typing

import jaxtyping


def _as_names(axes):
    """An axis such as "1+columns" counts as one more name, since its parts need not be known."""
    return re.sub(r"[\w(]\S*[-+*/]\S+", lambda found: "n" + re.sub(r"\W", "_", found[0]), axes)


@functools.cache
def _axes_of(annotation):
    """Returns the shapes that an annotation allows, or none if it allows an array of any shape."""
    is_union = typing.get_origin(annotation) in (typing.Union, type(int | str))
    options = [each for each in (typing.get_args(annotation) if is_union else [annotation]) if each is not type(None)]
    if not all(hasattr(each, "dim_str") for each in options):
        return ()
    return tuple(jaxtyping.Shaped[typing.Any, _as_names(each.dim_str)] for each in options)


def _check(function, name, value, annotation):
    if typing.get_origin(annotation) is tuple and isinstance(value, tuple) and ... not in typing.get_args(annotation):
        for part, of_part in zip(value, typing.get_args(annotation), strict=True):
            _check(function, name, part, of_part)
    elif hasattr(value, "ndim") and (allowed := _axes_of(annotation)) and not isinstance(value, allowed):
        raise AssertionError(f"{function.__qualname__}: `{name}` has shape {value.shape}, not {allowed[0].dim_str!r}.")


def shapes_only(function):
    signature = inspect.signature(function)
    annotations = {name: each for name, each in function.__annotations__.items() if isinstance(each, typing.Hashable)}

    @functools.wraps(function)
    def checked(*args, **kwargs):
        with jaxtyping.jaxtyped("context"):
            for name, value in signature.bind(*args, **kwargs).arguments.items():
                _check(function, name, value, annotations.get(name))
            result = function(*args, **kwargs)
            _check(function, "return", result, annotations.get("return"))
        return result

    return checked


def pytest_configure():
    """Wraps the functions and the methods that have such annotations, wherever the package's modules hold them."""
    importlib.import_module("furbi_numpyro")
    modules = [x for name, x in sys.modules.items() if name.startswith("furbi_numpyro.") and hasattr(x, "__file__")]
    classes = {x for module in modules for x in vars(module).values() if isinstance(x, type) and _is_ours(x)}
    wrapped = functools.cache(shapes_only)
    for owner in (*modules, *classes):
        for name, value in list(vars(owner).items()):
            # A pytree's class is also built around batches of its leaves.
            if name != "__init__" and inspect.isfunction(value) and _is_annotated(value):
                setattr(owner, name, wrapped(value))


def _is_annotated(function):
    return _is_ours(function) and "jaxtyping" in repr(function.__annotations__)


def _is_ours(thing):
    return thing.__module__.startswith("furbi_numpyro.")
