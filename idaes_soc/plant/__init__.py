"""The only code that knows Pyomo and IDAES."""

import importlib
import os

# pounce reads its log level once, on import, and by default narrates on standard error.
if "RUST_LOG" not in os.environ:
    os.environ["RUST_LOG"] = "error"
    try:
        importlib.import_module("pounce")
    finally:
        del os.environ["RUST_LOG"]
