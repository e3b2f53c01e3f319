"""Routes under /api/v1/devices for a cell's daily summaries, calibration and replacement."""

import time

from litestar import Router, get, post
from litestar.di import Provide
from litestar.exceptions import HTTPException
from litestar.params import FromPath, JSONBody

from schemas.api import Page
from schemas.fleet import Calibration, Day, Measurement
from schemas.state import DeviceState
from service.api.parameters import ContextDep, PagingDep, PeriodDep, parse_period
from service.parsing.messages import inputs
from service.store.calibration import UnsafeGainError, prepare_calibration
from service.store.queries import cell_history, devices


@get("/{device:str}/days")
async def list_days(context: ContextDep, device: FromPath[str], period: PeriodDep, paging: PagingDep) -> Page[Day]:
    """List the summary of each UTC day, including the current one. Summaries are kept until the device is deleted."""
    return await context.database.read(cell_history.list_days, context.catalog, device, period, paging)


@post("/{device:str}/calibration", status_code=200)
async def calibrate(context: ContextDep, device: FromPath[str], data: JSONBody[Measurement]) -> Calibration:
    """Set `v_bat_gain` so that the device's latest readings agree with a meter, and reduce `v_bat_error`.

    Responds with 409 if the gain is implausible or would hide an overvoltage, unless `force` is set.
    """
    try:
        calibration, fields = await context.database.write(
            prepare_calibration, context.catalog, device, data, time.time()
        )
    except UnsafeGainError as error:
        raise HTTPException(str(error), status_code=409) from None
    await context.submit_command(inputs.PatchBoard(device, fields))
    if data.rediagnose:
        await context.submit_command(inputs.RediagnoseDevice(device))
    return calibration


@post("/{device:str}/replacement", status_code=200)
async def replace_cell(context: ContextDep, device: FromPath[str]) -> DeviceState:
    """Record a cell replacement. This resets the health estimate, and clears the alerts about the old cell's wear."""
    await context.database.read(devices.require_device, device)
    await context.submit_command(inputs.ReplaceCell(device))
    return await context.database.read(devices.get_device, context.catalog, device)


router = Router(
    "/devices",
    tags=["Devices"],
    dependencies={"period": Provide(parse_period)},
    route_handlers=[list_days, calibrate, replace_cell],
)
