"""The chain workload on DBOS with SQLite: chain_dbos.py DIR RUNS STEPS IN_FLIGHT."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor

from dbos import DBOS

folder = sys.argv[1]
runs, steps, in_flight = map(int, sys.argv[2:5])
DBOS(
    config={
        "name": "chain",
        "system_database_url": f"sqlite:///{folder}/dbos.sqlite",
        "enable_otlp": False,
        "log_level": "ERROR",
    }
)


@DBOS.step()
def echo(text: str) -> str:
    return text


@DBOS.workflow()
def chain(text: str) -> str:
    for _ in range(steps):
        text = echo(text)
    return text


DBOS.launch()
began = time.perf_counter()
with ThreadPoolExecutor(in_flight) as pool:
    assert all(out == "x" * 100 for out in pool.map(chain, ["x" * 100] * runs))
print(f"steps_per_s {runs * steps / (time.perf_counter() - began):.0f}")
DBOS.destroy()
