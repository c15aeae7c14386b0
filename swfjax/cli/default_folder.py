"""The folder in which a command stores its study when no --out is given.

The same command must find the folder that any earlier version began, so the rule is part of the
stored format. It only names a folder: digests of the program decide whether its runs are used.
"""

import hashlib
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

_LONGEST_LISTED = 1000
_FIELDS = {
    "Empirical": ("means", "variances", "_values", "_starts", "_sizes"),
    "Replay": ("_values", "_sizes", "_starts", "_means", "_variances"),
}


def default_folder(arguments: dict[str, Any]) -> Path:
    digest = hashlib.sha256(json.dumps(_described(arguments)).encode()).hexdigest()
    return Path("results", f"{arguments['welfare']}-{digest[:8]}")


def _described(value: Any) -> Any:
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, list | tuple):
        return [_described(each) for each in value]
    if isinstance(value, dict):
        return {name: _described(each) for name, each in value.items()}
    if (kind := type(value).__name__) in _FIELDS:
        return {kind: {name: _described(getattr(value, name)) for name in _FIELDS[kind]}}
    array = np.asarray(value)
    if array.size <= _LONGEST_LISTED:
        return _described(array.tolist())
    return {"shape": list(array.shape), "sha256": hashlib.sha256(array.tobytes()).hexdigest()}
