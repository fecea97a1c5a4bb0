"""The paths of the stack's source files.

A wheel has them inside this package, and a checkout has them in its top folder.
"""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent
TOP = _PACKAGE if (_PACKAGE / "functions").is_dir() else _PACKAGE.parents[1]

FUNCTIONS = TOP / "functions"
EVENTS = TOP / "events"
TEMPLATE = TOP / "template.yaml"
