"""The one exception that a user's mistake raises."""

import difflib
import importlib
from collections.abc import Iterable, Mapping
from typing import Any


class InputError(ValueError):
    """An argument, file or setting that cannot be used. The message names the cause."""


def unknown_name(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one if any is near."""
    names = list(known)
    close = difflib.get_close_matches(name.lower(), names, n=1)
    hint = f" (did you mean '{close[0]}'?)" if close else ""
    return InputError(f"unknown {kind} '{name}'{hint}; choose from {', '.join(names)}")


def with_fixed(options: Mapping[str, Any], **fixed: Any) -> dict[str, Any]:
    """A user's `options` and the `fixed` ones, which the user must leave alone."""
    if clash := options.keys() & fixed.keys():
        raise InputError(f"the option '{min(clash)}' is fixed for this receiver")
    return {**options, **fixed}


def needs_extra(module: str, extra: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"this needs the {module.split('.')[0]} package: install kalmannet-ofdm with its [{extra}] extra"
        ) from None
