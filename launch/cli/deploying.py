"""The command that writes a site."""

import dataclasses
from pathlib import Path
from typing import Annotated

from slsdist.io.sheets import REMARKS, Sheet
from slsdist.launch.cli import options
from slsdist.launch.cli.inputs import Inputs
from slsdist.launch.cli.options import option
from slsdist.launch.deploying import deployed
from slsdist.launch.printing import print_json, remark, say
from slsdist.launch.session import as_external, problem_of
from slsdist.scenarios.generate import build_scenario

ALIASES = {
    **dict.fromkeys(("id", "bus_id", "bus_number", "node", "node_id", "subsystem"), "bus"),
    **dict.fromkeys(("addr", "endpoint", "host:port"), "address"),
    **dict.fromkeys(("hostname", "host_name", "ip", "ip_address"), "host"),
}


def deploy(
    inputs: Inputs,
    *,
    addresses: Annotated[Path, option("FILE", "A CSV table with the columns bus and address, as host:port.")],
    out: Annotated[Path, option("DIR", "The site. If it exists, only the buses near a change are rewritten.")],
    as_json: options.Json = False,
) -> None:
    """Write a folder for each bus, from which it runs on its own device with `slsdist node`."""
    places = read_addresses(addresses)
    config = inputs.configure()
    scenario = build_scenario(config)
    problem = problem_of(scenario, None, None)
    done = deployed(problem, scenario, as_external(problem, config, None), places, out)
    if as_json:
        return print_json(dataclasses.asdict(done))
    for choice in done.choices:
        remark(choice)
    for line in str(done).splitlines():
        say(line)


def read_addresses(path: Path) -> dict[int, str]:
    """The host and the port may also have a column each."""
    sheet = Sheet(path, "bus", ALIASES)
    columns = set(sheet.columns) - {"bus", "name", *REMARKS}
    if columns not in ({"address"}, {"host"}, {"address", "port"}, {"host", "port"}):
        raise sheet.error(sheet.header_line, "the columns must be bus and address; or bus, host and port.")
    places = {}
    for row in sheet.rows():
        if (bus := sheet.whole(row, "bus")) in places:
            raise sheet.error(row.line, f"bus {bus} has a second address. Keep one.")
        port = f":{sheet.whole(row, 'port')}" if "port" in columns else ""
        places[bus] = row.cells.get("address", row.cells.get("host", "")) + port
    return places
