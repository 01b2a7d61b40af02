"""Calls a function of programs/ in this process, for `Shell`: run_program.py MODULE FUNCTION ARGUMENTS_AS_JSON."""

import importlib
import json
import sys

if __name__ == "__main__":
    module, function, arguments = sys.argv[1:]
    getattr(importlib.import_module(module), function)(*json.loads(arguments))
