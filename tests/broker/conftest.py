import asyncio
import gc

import pytest


@pytest.fixture(autouse=True)
async def no_noise():
    """Fail on a leaked socket or task, or on an exception that only the loop saw."""
    noise = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: noise.append(context))
    yield
    gc.collect()
    assert noise == []
    assert asyncio.all_tasks() == {asyncio.current_task()}
