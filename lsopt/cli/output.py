"""What a command answers, and how that reaches standard output."""

import json
import sys
from collections.abc import Callable
from typing import Any

from lsopt.parallel import rank

Answer = tuple[dict[str, Any], str, int]
"""The JSON object, the text for people, and the exit code."""

Command = Callable[..., Answer]


def run(command: Command, options: dict[str, Any]) -> int:
    wants_json = options.pop("json", False)
    content, text, code = command(**options)
    if rank.is_first():
        output = json.dumps(content, allow_nan=False) if wants_json else text
        encoding = sys.stdout.encoding or "utf-8"  # A stream in memory has none.
        print(output.encode(encoding, "replace").decode(encoding), flush=True)
    return code
