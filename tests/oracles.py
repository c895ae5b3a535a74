"""Independent answers: dense, centralized, and written straight from the paper."""

import cvxpy as cp
import networkx as nx
import numpy as np
import scipy.sparse as sp

import slsdist


def swing_matrices(file):
    """A and B from the parsed JSON of a scenario file."""
    count, dt = len(file["inverse_inertia"]), file["dt"]
    A, B = np.eye(2 * count), np.zeros((2 * count, count))
    for i in range(count):
        A[2 * i, 2 * i + 1], B[2 * i + 1, i] = dt, file.get("actuated", [True] * count)[i]
        A[2 * i + 1, 2 * i + 1] -= dt * file["inverse_inertia"][i] * file.get("damping", [0] * count)[i]
    for a, b, susceptance in file["lines"]:
        for i, j in ((a, b), (b, a)):
            A[2 * i + 1, 2 * i] -= dt * file["inverse_inertia"][i] * susceptance
            A[2 * i + 1, 2 * j] += dt * file["inverse_inertia"][i] * susceptance
    return A, B


def replay(file, u):
    """The states that the inputs give under a scenario file."""
    A, B = swing_matrices(file)
    x, setpoint = np.zeros((len(u) + 1, len(A))), np.zeros(len(A) // 2)
    for t in range(len(u) + 1):
        if t:
            x[t] = A @ x[t - 1] + B @ u[t - 1]
        for step, bus, value in file["disturbances"]:
            x[t, 2 * bus + 1] += value * (step == t - 1)
        for change in file["setpoints"]:
            if change["step"] == t:
                x[t, ::2] += setpoint - change["angles"]
                setpoint = np.array(change["angles"])
    return x


def hop_counts(system):
    graph = nx.empty_graph(len(system))
    graph.add_edges_from(system.links.tolist())
    return nx.floyd_warshall_numpy(graph)


def hop_matrices(system):
    """The hops from each state's bus (columns) to each state's, and to each input's."""
    hops = hop_counts(system)
    of_state, of_input = (np.repeat(range(len(system)), sizes) for sizes in (system.state_sizes, system.input_sizes))
    return hops[np.ix_(of_state, of_state)], hops[np.ix_(of_input, of_state)]


def masked_variable(mask):
    placing = sp.eye_array(mask.size, format="csc")[:, mask.ravel()]
    return cp.reshape(placing @ cp.Variable(mask.sum()), mask.shape, order="C")


def localized_responses(system, locality, length):
    """Variables Phi_x[0..length] and Phi_u[0..length - 1] that are achievable and local, and their constraints."""
    A, B = system.A.toarray(), system.B.toarray()
    near_x, near_u = (hops <= locality for hops in hop_matrices(system))
    phi_x = [masked_variable(near_x) for _ in range(length + 1)]
    phi_u = [masked_variable(near_u) for _ in range(length)]
    achievable = [phi_x[t + 1] == A @ phi_x[t] + B @ phi_u[t] for t in range(length)]
    return phi_x, phi_u, [phi_x[0] == np.eye(system.n), *achievable]


def mpc_over_phi(system, x0, u_max, locality, horizon):
    """The paper's MPC problem. Returns the optimal x and u."""
    phi_x, phi_u, constraints = localized_responses(system, locality, horizon)
    x, u = cp.vstack([phi @ x0 for phi in phi_x]), cp.vstack([phi @ x0 for phi in phi_u])
    cost = cp.sum_squares(x[1:]) + cp.sum_squares(u)
    cp.Problem(cp.Minimize(cost), [*constraints, cp.abs(u) <= u_max]).solve(solver="PIQP")
    return x.value, u.value


def random_network(seed, count=6):
    """A directed chain of fully actuated subsystems of different sizes, with a few extra couplings."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 4, count)
    owner = np.repeat(range(count), sizes)
    coupled = np.eye(count) + np.eye(count, k=-1) + (rng.random((count, count)) < 0.08)
    A = rng.normal(0, 0.45, (len(owner), len(owner))) * (coupled[np.ix_(owner, owner)] > 0)
    B = np.eye(len(owner)) + rng.normal(0, 0.15, A.shape) * (owner[:, None] == owner)
    return slsdist.System(A, B, sizes, sizes)
