"""`twistjax explore`."""

import sys
from pathlib import Path

from twistjax._cli.inputs import read_vehicle
from twistjax._core.checks import as_count
from twistjax._explorer.explore import check_extra
from twistjax._tracing.model import model_of


def run(file: Path | None, port: int, no_browser: bool, overrides: list[str] | None, model: str | None) -> None:
    check_extra(ValueError)
    as_count(port, "--port", 65535, least=0)
    vehicle = read_vehicle(file, overrides, model)
    model_of(vehicle)  # so that faulty equations are refused here
    from twistjax._explorer.views.server import serve

    name = "" if file is None else file.name.encode(errors="replace").decode()
    sys.setswitchinterval(5e-4)  # so that the page's thread does not wait long for those that compute
    serve(vehicle, name, port, not no_browser, [])
