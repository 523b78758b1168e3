"""Self-optimizing control for IDAES flowsheets: what should this plant control?

The public names are those in ``__init__.pyi``. They load on first use, so work on matrices alone
never imports Pyomo or IDAES.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
