"""The places that a case can come from."""

import dataclasses
import os
from collections.abc import Mapping
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from slsdist.arrays import as_floats
from slsdist.errors import InputError, suggestion
from slsdist.grids import columns as c
from slsdist.grids.case import Case, make_case
from slsdist.grids.mfile import read_mfile
from slsdist.grids.stored import NAMED as NAMED
from slsdist.grids.stored import mat_fields, named_fields

DEFAULT_LOAD_MW = 50.0
DEFAULT_REACTANCE = 0.1


def load_case(source: Any) -> Case:
    """A case from a name, a .m or .mat file, a PYPOWER dict or a networkx graph."""
    if hasattr(source, "is_directed"):  # a networkx graph; importing networkx would slow every command
        return _from_graph(source)
    if isinstance(source, Mapping):
        inner = source.get("mpc", source)  # pandapower wraps the case as a .mat file would
        if "res_bus" in inner:
            raise InputError("This is a pandapower network. Convert it with pandapower's to_ppc(net, mode='opf').")
        return make_case(inner, "the case")
    if not isinstance(source, str | os.PathLike):
        raise InputError("A case is a name, a .m or .mat file, a PYPOWER dict or a networkx graph.")
    path = Path(source)
    if path.suffix.lower() == ".json":
        raise InputError(f"{path} is not a MATPOWER .m or .mat file. If it is a scenario, pass it with --scenario.")
    if path.suffix.lower() == ".mat":
        return make_case(mat_fields(path), str(path))
    if path.suffix.lower() == ".m" or path.is_file():
        file = read_mfile(path)
        return make_case(file.fields, str(path), file.lines, file.notes)
    wanted = str(source).strip().lower()
    for name in NAMED:
        if wanted in (name.lower(), name.lower().replace("case", "ieee")):
            return make_case(named_fields(name), name)
    raise InputError(f"{source} is neither a .m or .mat file nor a named case. {suggestion(wanted, NAMED)}")


def _from_graph(graph: Any) -> Case:
    """Nodes may have load, p_max, p_min (MW) and cost; edges reactance or susceptance (per unit) and rating."""
    nodes = list(graph.nodes)
    edges = list(graph.edges(data=True))
    made_up = []
    numbered = all(isinstance(node, Integral) and int(node) >= 0 for node in nodes)
    number = {node: int(node) if numbered else k for k, node in enumerate(nodes)}

    def attribute(name: str, default: float) -> Any:
        return as_floats([graph.nodes[node].get(name, default) for node in nodes], f"The nodes' {name}", infinite=True)

    def anywhere(name: str) -> bool:
        return any(name in graph.nodes[node] for node in nodes)

    bus = np.zeros((len(nodes), 13))
    bus[:, c.BUS_I] = list(number.values())
    bus[:, c.BUS_TYPE] = 1
    bus[:, c.PD] = attribute("load", 0.0 if anywhere("load") else DEFAULT_LOAD_MW)
    gen = np.zeros((len(nodes), 10))
    gen[:, c.GEN_BUS] = bus[:, c.BUS_I]
    gen[:, c.PMIN] = attribute("p_min", 0.0)
    gen[:, c.PMAX] = attribute("p_max", 0.0 if anywhere("p_max") else np.inf)
    gen[:, c.GEN_STATUS] = gen[:, c.PMAX] != 0
    gencost = np.tile([c.POLYNOMIAL, 0.0, 0, 3, 0.01, 1, 0], (len(nodes), 1))
    for row, node in zip(gencost, nodes, strict=True):
        cost = as_floats(graph.nodes[node].get("cost", row[c.COST :]), f"The cost of node {node}").ravel()
        if len(cost) != 3:
            raise InputError(f"The cost of node {node} must be three numbers: quadratic, linear and constant.")
        row[c.COST :] = cost
    branch = np.zeros((len(edges), 11))
    for row, (a, b, data) in zip(branch, edges, strict=True):
        given = {
            k: as_floats(data[k], f"The {k} of edge {a}-{b}")
            for k in ("reactance", "susceptance", "rating")
            if k in data
        }
        if any(value.ndim for value in given.values()) or given.get("susceptance") == 0:
            raise InputError(f"Edge {a}-{b} needs single numbers, and a susceptance that is not 0.")
        reactance = given.get("reactance", 1 / given["susceptance"] if "susceptance" in given else DEFAULT_REACTANCE)
        row[[c.F_BUS, c.T_BUS, c.BR_X, c.RATE_A, c.BR_STATUS]] = (
            number[a],
            number[b],
            reactance,
            given.get("rating", 0),
            1,
        )
    if graph.is_directed():
        raise InputError("The graph is directed, but a line joins its buses both ways. Pass graph.to_undirected().")
    made_up += [] if anywhere("load") else [f"a load of {DEFAULT_LOAD_MW:g} MW at every bus"]
    made_up += [] if anywhere("p_max") else ["a generator at every bus"]
    made_up += [] if anywhere("cost") else ["generator costs"]
    if any("reactance" not in data and "susceptance" not in data for _, _, data in edges):
        made_up.append(f"a reactance of {DEFAULT_REACTANCE} per unit on lines with none")
    fields = {"baseMVA": 100.0, "bus": bus, "gen": gen, "branch": branch, "gencost": gencost}
    case = make_case(fields | ({} if numbered else {"bus_name": list(map(str, nodes))}), "the graph")
    return dataclasses.replace(case, notes=(f"Assumed for the graph: {'; '.join(made_up)}.",) if made_up else ())
