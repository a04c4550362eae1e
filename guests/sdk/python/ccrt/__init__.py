"""Write guests for ccrt in Python.

`guest.py` defines a class `Guest`, as a subclass of `Processor`, `Aggregator` or `Collector`.
Import every module at the top of a file: nothing can be imported once the guest runs.
What the guest prints goes to the operator's log.
"""

from ccrt import host, tables
from ccrt.guests import (
    Aggregator,
    Collector,
    Config,
    ConfigError,
    Decision,
    Handler,
    Processor,
    Results,
    Rewrite,
    Timer,
)
from ccrt.model import Message, Number, Output, Series, Target, Unsigned, Value

__all__ = [
    "Aggregator",
    "Collector",
    "Config",
    "ConfigError",
    "Decision",
    "Handler",
    "Message",
    "Number",
    "Output",
    "Processor",
    "Results",
    "Rewrite",
    "Series",
    "Target",
    "Timer",
    "Unsigned",
    "Value",
    "host",
    "tables",
]
