"""The worker process: one bus, or several packed together, talking directly to its neighbours."""

import traceback

from slsdist.control.group import Order
from slsdist.control.model import BusModel
from slsdist.errors import SlsdistError
from slsdist.workers.board import Slot
from slsdist.workers.crew import Crew
from slsdist.workers.link import SocketLink, Ticket
from slsdist.workers.messages import Failure, Hello, Models, Notes, Probe, Start
from slsdist.workers.probe import probe
from slsdist.workers.sharing import release_free_memory
from slsdist.workers.transport import Transport


def work(ticket: Ticket, epoch: int, me: int, slot: Slot) -> None:
    """Serve the coordinator until the agent ends this process."""
    link = SocketLink(Transport(ticket.keys), ticket, epoch, me, slot)
    try:
        link.tell(Hello(link.listen(ticket.site)))
        crew = _set_up(link, me)
        release_free_memory()
        while True:
            request = link.hear(Order, Probe)
            link.tell(probe(link, crew.group, request.order) if isinstance(request, Probe) else crew.step(request))
    except SlsdistError as error:
        link.tell(Failure(str(error), error.exit_status))
    except Exception as error:
        link.tell(Failure(f"Worker {me} failed with {error!r}.", 1, traceback.format_exc()))
    link.hear()


def _set_up(link: SocketLink, me: int) -> Crew:
    models: list[BusModel] = []
    while isinstance(start := link.hear(Models, Start), Models):
        models += start.models
    if len(models) != start.count:
        raise SystemExit(1)  # a connection broke and lost a batch; the coordinator starts over
    link.connect(start.endpoints)
    crew = Crew(me, models, start.tuning, start.log_level, link)
    link.tell(Notes(crew.events.take(), []))
    ready = crew.prepare(start.estimates)
    link.tell(Notes(crew.events.take(), []))
    link.tell(ready)
    return crew
