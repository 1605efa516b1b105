"""The chain workload on a Temporal dev server: chain_temporal.py ADDRESS RUNS STEPS IN_FLIGHT."""

import asyncio
import sys
import time
import uuid
from datetime import timedelta

from temporalio import activity, workflow
from temporalio.client import Client
from temporalio.worker import UnsandboxedWorkflowRunner, Worker


@activity.defn
async def echo(text: str) -> str:
    return text


@workflow.defn
class Chain:
    @workflow.run
    async def run(self, steps: int) -> str:
        text = "x" * 100
        for _ in range(steps):
            text = await workflow.execute_activity(echo, text, start_to_close_timeout=timedelta(seconds=60))
        return text


async def main() -> None:
    runs, steps, in_flight = map(int, sys.argv[2:5])
    client = await Client.connect(sys.argv[1])

    async def lane(first: int) -> None:
        for _ in range(first, runs, in_flight):
            out = await client.execute_workflow(Chain.run, steps, id=uuid.uuid4().hex, task_queue="chain")
            assert out == "x" * 100

    async with Worker(
        client, task_queue="chain", workflows=[Chain], activities=[echo], workflow_runner=UnsandboxedWorkflowRunner()
    ):
        began = time.perf_counter()
        await asyncio.gather(*map(lane, range(in_flight)))
        print(f"steps_per_s {runs * steps / (time.perf_counter() - began):.0f}")


if __name__ == "__main__":
    asyncio.run(main())
