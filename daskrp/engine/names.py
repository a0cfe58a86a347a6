"""Names for groups of tasks, which say on Dask's dashboard which method and which step is running."""

import inspect
import re
import uuid

_FRONT_ENDS = ("daskrp.cli", "daskrp.sklearn")


def unique(label: str) -> str:
    """Return a new name for a group of tasks, which the dashboard shows as daskrp-<method>-<label>."""
    return f"{prefix(label)}-{uuid.uuid4().hex}"


def prefix(label: str) -> str:
    """Return the part of a name that the dashboard shows.

    Dask cuts a name off at its first word that is not all letters, or that it takes for a hash: eight
    letters, of which the first is one of a to f. So such a word is given a capital.

    >>> prefix("compress q_0")
    'daskrp-Compress-q'
    """
    words = dict.fromkeys(re.findall("[a-z]+", f"daskrp {_method()} {label}".lower()))
    return "-".join(word.capitalize() if re.fullmatch("[a-f].{7}", word) else word for word in words)


def _method() -> str:
    """Return the name of the function by which the user entered the library, such as "pca".

    It is read off the stack, as many methods share the same steps, and none need pass its name down.
    """
    name, frame = "", inspect.currentframe()
    while frame := frame and frame.f_back:
        module, function = frame.f_globals.get("__name__", ""), frame.f_code.co_name
        inside = module.startswith("daskrp.") and not module.startswith((*_FRONT_ENDS, "daskrp.engine"))
        if inside and function[0].isalpha():
            name = function
    return name
